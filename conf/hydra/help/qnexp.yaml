app_name: qnexp
header: ""
footer: ""
template: |
  qnexp: experiments on scheduling entanglement requests in quantum networks.

  Usage: qnexp [group=option ...] [key=value ...]

  topology: the network
    ws10, ws20, ws30      the paper's small-world networks of 10, 20 (the default) and 30 nodes
    rgg20                 the paper's random geometric network of 20 nodes
    watts_strogatz        a small-world network of any size
    geometric             random points, linked where they are close
    waxman                random points, linked with a chance that falls with distance
    grid, line, star      a lattice, a chain of repeaters, and a switch with its users
    file                  your own network, from topology.path
    topohub               a real network of the TopoHub collection, by topology.name
  physics: what a path delivers (repeater for flows and real networks, or else paper)
    paper                 photons relayed hop by hop, without quantum memories
    ensemble              the same hardware, with a fidelity threshold and purification
    better_hardware       ensemble, on hardware good enough for paths of several hops
    repeater              links that retry into quantum memories, and swaps between them
    trapped_ion           repeater, with the figures of trapped ions
    one_shot              one attempt a slot and perfect pairs, as in the routing literature
    table                 outcomes that you sampled elsewhere, from physics.path
    netsquid              the paper's model, simulated in NetSquid
  arrivals: when requests come, and between which nodes
    poisson               at random, between any two nodes (the default)
    hotspot               at random, with a share on a few busy nodes or pairs
    bursty                at random, in busy and quiet spells
    demands               at random, in proportion to the demands that the network states
    trace                 as a file lists them
    flows                 pairs of nodes that want as many entangled pairs as they can get
    periodic              jobs that want pairs in every period
    programs              quantum circuits that run across several processors
  requests: what a request needs
    single                one entangled pair (the default)
    mixed                 classes with their own fidelity, deadline, value and number of pairs
  pairs: when links make their entangled pairs
    on_demand             after the scheduler has chosen paths (the default)
    stored                ahead of time, to wait in memories
    reserved              on the channels that the scheduler reserves, before it chooses paths
  retries: how often a failed request is tried again
    none, one, two        never, once or twice; by default, until its deadline
  dynamics: how the network changes
    static                not at all (the default)
    outages               links and nodes go down and come back
    drift                 the fibres' loss wanders
    schedule              links follow a file, as in a satellite's pass
  scheduler: which requests are served, and on which paths
    dynamic_efficient     the cheapest free path first (the default for requests)
    dynamic_fifo          the oldest request first, on its cheapest free path
    static_efficient      the cheapest first, without detours
    static_fifo           the oldest first, without detours
    success_enhancement   a second path for requests of medium cost
    milp                  the most requests served, by integer programming
    edf                   the earliest deadline first
    max_weight            long queues and likely paths first
    max_success           the most expected successes
    max_utility           fair rates for flows (the default for flows)
    critical_path         the longest waiting chain of tasks first
    shortest_job          the job with the least work left first
    qcast, qpass          Shi and Qian's Q-CAST and Q-PASS
    greedy_hops, random   simple baselines: the fewest hops, and a random order
    ppo, a2c, dqn         a policy that is trained by reinforcement learning
    policy                a policy of your own
  ppo: the agent and the training of ppo, a2c and dqn
    quick                 the paper's agent, trained for about a minute (the default)
    paper                 the paper's agent and training
    graph                 an agent that runs on any network
  experiment: several settings at once
    paper                 the reading of the paper that matches its tables
    qcast                 the scenario of Q-CAST's paper
    paper_load            the paper's network under load
    repeaters             SURFnet with repeaters
    deadlines             deadlines in overload
    switch                a switch with stored pairs
    key_flows             key flows on SURFnet
    programs              quantum programs on six processors
    periodic              periodic jobs in overload

  All options, with those of your --config-dir:

  $APP_CONFIG_GROUPS
  Examples:

    qnexp scheduler=milp topology=rgg20
    qnexp experiment=paper scheduler=static_fifo retries=one seed=3
    qnexp topology=watts_strogatz topology.nodes=200 arrivals.rate=30
    qnexp topology=file topology.path=links.csv scheduler=max_success
    qnexp topology=topohub arrivals=flows 'arrivals.sites=[Amsterdam,Delft,Groningen]'
    qnexp --multirun scheduler=dynamic_efficient,milp seed=0,1,2
    qnexp --config-dir my_conf scheduler=mine

  Other commands:

    qnexp train           train a policy for a learning scheduler
    qnexp compare DIR     compare the runs under a directory
    qnexp evaluate        judge a scheduler against the baselines, in a fixed suite of scenarios
    qnexp solve KEY       find the value of a key at which a metric reaches a target
    qnexp sensitivity     rank the hardware keys by how much each changes a metric
    qnexp plan            find the fewest repeaters that give every flow its rate
    qnexp draw DIR        draw the pictures of runs made with figures=false
    qnexp rerun DIR       repeat a run from its directory
    qnexp capacity        find the most traffic that a network can carry
    qnexp reproduce       rerun the paper's tables and figures
    qnexp tabulate        list or fill the paths of a physics=table file
    qnexp check-netsquid  compare physics=netsquid with the closed form

  Add --cfg job to any command line to see its keys and values, and --hydra-help for Hydra's flags.
