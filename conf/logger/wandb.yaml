name: wandb
mode: auto  # online if you are logged in; or offline
project: null  # null: WANDB_PROJECT, else nsb
entity: null
group: null
tags: null
