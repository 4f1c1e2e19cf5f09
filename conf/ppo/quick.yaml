# The paper's agent and reward, with a training that takes about a minute.
_target_: qnexp.PpoSettings
seed: 0
agent: paper
candidates: 2
max_requests: null # null is twice the usual most arrivals
hidden: 256
embedding: 16

# Your own code, each as module.name.
reward: null # (slot, outcome) -> the slot's reward; it turns shaping off
features: null # (slot, request, path) -> numbers to append to the path's row
model: null # a torch.nn.Module class

# The reward: the paper's α, β and γ, and the graph agent's price of a link.
efficiency_weight: 0.4
success_weight: 0.6
failure_weight: 0.01
link_price: 0.002

traffic: auto # or scenario, which keeps even sparse arrivals
networks: null # train on this many other networks of the topology's family
start_from: null # a checkpoint to go on from
epochs: 120
rollout_picks: 1024
environments: 32
batch_size: 256
iterations: 3
learning_rate: 1.0e-3
final_learning_rate: 1.0e-7
discount: 0.99
slot_discount: null # such as 0.9: the graph agent then values later slots, and may wait
gae_lambda: 0
shaping: true # credit each pick with its own effect on the expected reward
clip: 0.2
value_weight: 0.15
entropy_weight: 0.01
evaluation_slots: null # of each held-out run; null chooses, and 0 evaluates nothing
device: cpu # or gpu
