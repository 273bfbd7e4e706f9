# Throughout, null leaves the choice to nsb. A run's config.yaml lists what it chose. See docs/configs.md.
defaults:
  - _self_
  - prior: constant  # before the problem, which may choose another
  - problem: paper
  - model: default
  - trainer: default
  - logger: wandb
  - experiment: null
  - override hydra/help: nsb
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: null  # the run folder; null makes a new one under runs/
seed: 0
rounds: null
replicates: 0  # more bridges, fitted to resampled data, for error bars; 20 are enough
resume: false
dry_run: false  # true reads the data, writes problem.json and stops
figures: true
origins: null  # [t, z1, z2, ...]: draw the starts of particles that die there; false for none
densities: null  # [t1, t2, ...]: tabulate the living density at these times
objective: estimated_error  # the figure of report.json that a sweeper such as Optuna's is given

# nsb makes the run folder itself, and only once the input is known to be good.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${nsb.sweep_folder:${out}}
    subdir: .
