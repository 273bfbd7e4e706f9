width: null
depth: null
experts: null
network: null  # file.py:make, where make(dim) returns your own torch module
