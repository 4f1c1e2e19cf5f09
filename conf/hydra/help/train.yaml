app_name: qnexp.train
header: ""
footer: ""
template: |
  Trains a policy, and writes policy.ckpt and its learning curve to the run directory.

  Usage: qnexp train [group=option ...] [key=value ...]

  The scheduler is the learner: ppo (the default), a2c or dqn. The ppo group sets the agent and
  the training, for all three: quick, paper or graph. A policy also depends on the topology,
  physics, arrivals, requests and pairs.

  Examples:

    qnexp train topology=rgg20
    qnexp train ppo=paper experiment=paper
    qnexp train ppo=graph ppo.imitate=max_success hydra.run.dir=graph
    qnexp train scheduler=dqn ppo=graph
    qnexp train ppo=graph experiment=qcast ppo.networks=64
    qnexp train ppo=graph ppo.reward=mine.reward ppo.start_from=graph/policy.ckpt
    qnexp train --multirun ppo.seed=0,1,2
    qnexp scheduler=ppo scheduler.checkpoint=graph/policy.ckpt topology=ws30

  To resume an interrupted training, run the same command again.
  Add --cfg job to any command line to see its keys and values.
