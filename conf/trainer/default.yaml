steps: null
paths: null
batch: null
updates: null
source_updates: null
learning_rate: null

accelerator: cpu  # cpu, gpu or auto
devices: null  # processes on each node: 1, or as many as torchrun or srun started
num_nodes: null
jobs: null  # worker processes that fit the replicates side by side
checkpoint_seconds: 5
progress: true
