# The paper's agent and reward, with a training that takes about a minute.
_target_: qnexp.PpoSettings
