app_name: qnexp.train
header: ""
footer: ""
template: |
  Trains a PPO policy, and writes policy.ckpt and its learning curve to the run directory.

  Usage: qnexp train [group=option ...] [key=value ...]

  A policy depends on the topology, physics, arrivals and ppo groups (ppo: quick, paper, graph).

  Examples:

    qnexp train topology=rgg20
    qnexp train ppo=paper experiment=paper
    qnexp train ppo=graph hydra.run.dir=graph
    qnexp train --multirun ppo.seed=0,1,2
    qnexp scheduler=ppo scheduler.checkpoint=graph/policy.ckpt topology=ws30

  To resume an interrupted training, run the same command again.
  Add --cfg job to any command line to see its keys and values.
