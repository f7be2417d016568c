"""The methods. `protocol` says what each provides."""
