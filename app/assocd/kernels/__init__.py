"""The toolkit that compiled kernels are written with."""
