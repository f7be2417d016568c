"""Benchmarks and the paper's experiments. Run each from the checkout with `python -m`.

A benchmark prints what it measured. It fails only on a wrong answer, by raising an error that says what was wrong.
"""
