"""Check each form in which callers hold a problem, and turn it into the problem or scene that the solvers take.

The modules share these parameters. `fields` is a whole request, and `scene`, `sensor` or `part` is an object inside it.
`pointer` is the JSON Pointer by which an error names a value, and `within` is the pointer to the object that holds it.
n and m count tracks and measurements, d is the size of a measurement, and s that of a state.
"""
