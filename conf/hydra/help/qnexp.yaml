app_name: qnexp
header: ""
footer: ""
template: |
  qnexp: experiments on scheduling entanglement requests in quantum networks.

  Usage: python -m qnexp [group=option ...] [key=value ...]

  Groups and their options:

  $APP_CONFIG_GROUPS
  Examples:

    python -m qnexp scheduler=milp topology=rgg20
    python -m qnexp experiment=paper scheduler=static_fifo retries=one seed=3
    python -m qnexp topology=watts_strogatz topology.nodes=200 arrivals.rate=30
    python -m qnexp topology=file topology.path=links.csv scheduler=max_success
    python -m qnexp --multirun scheduler=dynamic_efficient,milp seed=0,1,2
    python -m qnexp --config-dir my_conf scheduler=mine

  Other commands:

    python -m qnexp.train           train a PPO policy
    python -m qnexp.compare DIR     compare the runs under a directory
    python -m qnexp.reproduce       rerun the paper's tables and figures
    python -m qnexp.tabulate        list or fill the paths of a physics=table file

  Add --cfg job to any command line to see its keys and values, and --hydra-help for Hydra's flags.
