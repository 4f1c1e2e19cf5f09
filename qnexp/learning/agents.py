"""The kinds of agent, by their `ppo.agent` name."""

from qnexp.learning.graph_agent import GraphPicking
from qnexp.learning.paper_agent import PaperPicking
from qnexp.learning.picking import Picking
from qnexp.learning.settings import PpoSettings
from qnexp.simulation.scenario import Scenario


def picking_for(scenario: Scenario, settings: PpoSettings) -> Picking:
    return (PaperPicking if settings.agent == "paper" else GraphPicking)(scenario, settings)
