width: null
depth: null
experts: null
init: null  # auto, prior (the networks alone) or gaussian
network: null  # file.py:make, where make(dim) returns your own torch module
