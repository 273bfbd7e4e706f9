# A whole prior from Python. The other keys replace its parts.
defaults:
  - constant
  - _self_

name: function
source: null  # required: file.py:name or package.module:name, of an nsb.Prior or a function that returns one
