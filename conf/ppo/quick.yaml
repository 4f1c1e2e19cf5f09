_target_: qnexp.PpoSettings
seed: 0
