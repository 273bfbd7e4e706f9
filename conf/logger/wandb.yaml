name: wandb
mode: auto  # as wandb is set up, and offline without a login; or online, offline
upload_bridge: true  # the bridge holds your starts
project: null  # null: wandb's own setting, else nsb
entity: null
group: null
tags: null
