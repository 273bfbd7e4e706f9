app_name: nsb-train
header: ""
footer: ""
template: |
  nsb-train (or python train.py): learn the Schrödinger bridge of a killed diffusion.

  usage: nsb-train [FILE.yaml] [GROUP=OPTION ...] [KEY=VALUE ...] [-m]

    nsb-train                                       the paper's example
    nsb-train problem=storms out=DIR seed=1         Atlantic storms
    nsb-train problem=typhoons                      West Pacific storms, with a prior learned from their tracks
    nsb-train problem=choices                       reaction times, as deaths on two walls
    nsb-train problem=genes                         cells that divide
    nsb-train problem=mixture problem.dim=64        a case with an exact answer
    nsb-train problem=table problem.starts=a.csv problem.deaths=b.csv problem.horizon=10 prior.sigma=2
    nsb-train problem=tracks problem.file=f.csv problem.id=storm problem.time=day 'problem.columns=[lon,lat]'
    nsb-train problem=snapshots problem.file=cells.h5ad problem.time=day problem.obsm=X_pca problem.holdout_time=3
    nsb-train mine.yaml rounds=200                  the same keys, from your own file
    nsb-train ... replicates=20                     add error bars
    nsb-train ... dry_run=true                      only show what was read
    nsb-train ... out=DIR resume=true               go on after an interruption
    nsb-train -m seed=0,1,2                         one run for each value
    nsb-train trainer.devices=2                     two processes

  The run folder holds config.yaml, problem.json, report.json, the figures, and the bridge for nsb.load(DIR) and nsb-sample DIR.

  Groups (GROUP=OPTION):
  $APP_CONFIG_GROUPS
  Keys (KEY=VALUE). null leaves the choice to nsb. Another option shows its own keys: nsb-train problem=table --help

  $CONFIG
  docs/configs.md explains each key, and --hydra-help lists Hydra's flags.
