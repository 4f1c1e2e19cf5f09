# @package _global_
# Every two of four cities on SURFnet want as much secret key as they can get.
defaults:
  - override /topology: topohub
  - override /physics: repeater
  - override /arrivals: flows

topology:
  name: topozoo/Surfnet
arrivals:
  sites: [Amsterdam, Delft, Eindhoven, Utrecht]
