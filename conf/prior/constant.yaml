# Each part is a constant, or a function f(t, x) named as file.py:name or package.module:name.
# null is the problem's own value if it has one. Otherwise sigma and killing are auto, and there is no drift.
name: constant
sigma: null  # a number, a list, a matrix, auto or validated
killing: null  # a number or auto
births: null  # a number, auto or validated; null is auto if the population rises, and else 0
cost: null  # a running cost, usually a function
drift: null  # a number or a list
walls: null  # a list such as [{kind: plane, normal: [0, 1], offset: 0}]; see docs/walls.md
