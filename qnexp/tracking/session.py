from qnexp.tracking.tracker import Outage as Outage
from qnexp.tracking.tracker import Wandb as Wandb
