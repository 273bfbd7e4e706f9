width: null
depth: null
experts: null
