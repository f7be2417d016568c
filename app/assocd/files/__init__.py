"""From the bytes of a file to a request's fields."""
