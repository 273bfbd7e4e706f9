# A random bridge known in closed form, with its own prior. The run logs its true path error.
name: mixture
dim: 16
seed: null  # chooses the instance; the top-level seed chooses the samples
branches: null
sigma: null
killing: null  # 0, with survivors, is the classical Schrödinger bridge
mass: null
pull: null  # Ornstein-Uhlenbeck
warp: null  # above 0, no law is Gaussian and sigma is a full state-dependent matrix
survivors: null  # true also fixes where the living end
deaths: true  # false keeps only the killed mass, for which no exact answer is known
samples: null
