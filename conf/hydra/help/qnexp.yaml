app_name: qnexp
header: ""
footer: ""
template: |
  qnexp: experiments on scheduling entanglement requests in quantum networks.

  Usage: qnexp [group=option ...] [key=value ...]

  Groups and their options:

  $APP_CONFIG_GROUPS
  Examples:

    qnexp scheduler=milp topology=rgg20
    qnexp experiment=paper scheduler=static_fifo retries=one seed=3
    qnexp topology=watts_strogatz topology.nodes=200 arrivals.rate=30
    qnexp topology=file topology.path=links.csv scheduler=max_success
    qnexp --multirun scheduler=dynamic_efficient,milp seed=0,1,2
    qnexp --config-dir my_conf scheduler=mine

  Other commands:

    qnexp train           train a policy for a learning scheduler
    qnexp compare DIR     compare the runs under a directory
    qnexp draw DIR        draw the pictures of runs made with figures=false
    qnexp rerun DIR       repeat a run from its directory
    qnexp capacity        find the most traffic that a network can carry
    qnexp reproduce       rerun the paper's tables and figures
    qnexp tabulate        list or fill the paths of a physics=table file

  Add --cfg job to any command line to see its keys and values, and --hydra-help for Hydra's flags.
