# physics=ensemble on hardware that lets paths of several hops pass. No one device does all this.
defaults: [ensemble, _self_]

source_fidelity: 0.97 # measured between two trapped ions: Saha et al., arXiv:2406.01761
depolarizing_rate_hz: 1 # assumed; Main et al., arXiv:2506.14334, store a remote pair for 10 s
dephasing_rate_hz: 10000 # assumed: an error of 0.5% per swap
