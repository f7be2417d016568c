"""Answers by a time limit: how punctual they are, and how good."""
