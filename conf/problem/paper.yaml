# The example of the paper, with its own prior.
name: paper
samples: null  # train on this many draws in place of the known densities
mass: null  # another killed mass than 4 / (3 pi)
