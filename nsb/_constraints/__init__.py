"""What the data ask of the bridge. Each constraint has its rows, its potential, its loss and its term of the dual."""
