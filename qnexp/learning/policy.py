"""The actor and critic, built in or a user's own, and a frozen policy at work."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qnexp.errors import InputError
from qnexp.learning.agents import COST, DESTINATION, FIRST_NODE, SOURCE, picking_for
from qnexp.learning.own_code import calling, found, model_arguments, name_of
from qnexp.learning.picking import LINK_COLUMNS, GraphState, Layout, Matrix, Scorer, new_requests
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot
from qnexp.traffic.poisson import Poisson

_MASKED_LOGIT = -1e9  # Finite, so that its share of the entropy is 0 and not NaN.


class PathEmbedding(nn.Module):
    """The paper's state: [P, E_c, E_s, E_d]."""

    def __init__(self, nodes: int, width: int) -> None:
        super().__init__()
        self.cost = nn.Linear(1, width)
        self.source = nn.Embedding(nodes, width)
        self.destination = nn.Embedding(nodes, width)
        # At torch's default scale, the two random node codes would drown the cost.
        for table in (self.source, self.destination):
            nn.init.normal_(table.weight, std=0.3)

    def forward(self, rows: Tensor) -> Tensor:
        parts = (
            rows[:, FIRST_NODE:],
            self.cost(rows[:, COST, None]),
            self.source(rows[:, SOURCE].long()),
            self.destination(rows[:, DESTINATION].long()),
        )
        return torch.cat(parts, dim=1)


class Batch(NamedTuple):
    """What a user's model is given: several states, as one graph whose parts do not touch."""

    rows: Tensor
    """Shape (rows, columns): the rows that can be picked, of one state after another."""
    row_state: Tensor
    """The state of each row."""
    links: Tensor
    """Shape (links, 2): the two nodes of each link. No two states share a node."""
    link_rows: Tensor
    """Shape (links, link_columns)."""
    uses: Tensor
    """Shape (uses, 2): a row, and a link of that row's path."""
    nodes: int
    states: int

    def mean_by_state(self, by_row: Tensor) -> Tensor:
        """From a tensor with an entry for each row, to one with an entry for each state."""
        sums = by_row.new_zeros(self.states, *by_row.shape[1:]).index_add(0, self.row_state, by_row)
        return sums / self.row_state.bincount().reshape(-1, *[1] * (by_row.dim() - 1))


def _batch_of(graphs: Sequence[GraphState], device: torch.device) -> Batch:
    sizes = np.array([(len(each), len(each.links), each.nodes) for each in graphs])
    firsts = sizes.cumsum(axis=0) - sizes
    arrays = (
        np.concatenate([each.rows for each in graphs]),
        np.arange(len(graphs)).repeat(sizes[:, 0]),
        np.concatenate([each.links + first[2] for each, first in zip(graphs, firsts, strict=True)]),
        np.concatenate([each.link_rows for each in graphs]),
        np.concatenate([each.uses + first[:2] for each, first in zip(graphs, firsts, strict=True)]),
    )
    rows, row_state, links, link_rows, uses = (torch.from_numpy(each).to(device) for each in arrays)
    return Batch(rows, row_state, links, link_rows, uses, int(sizes[:, 2].sum()), len(graphs))


class OwnModel(nn.Module):
    """A user's model, whose output is checked."""

    def __init__(self, settings: PpoSettings, columns: int) -> None:
        super().__init__()
        kind, self._what = found("model", settings.model), f"model={name_of(settings.model)}"
        self.module = kind(**model_arguments(kind, columns, len(LINK_COLUMNS), settings.hidden))
        if not (isinstance(self.module, nn.Module) and list(self.module.parameters())):
            raise InputError(f"{self._what} must give a torch.nn.Module that has parameters")

    def forward(self, graphs: Sequence[GraphState], device: torch.device) -> tuple[Tensor, Tensor]:
        batch, slot = _batch_of(graphs, device), graphs[0].slot
        with calling(self._what, slot):
            output = self.module(batch)
        sizes = len(batch.rows), batch.states
        parts = output if isinstance(output, tuple | list) else ()
        if [isinstance(each, Tensor) and each.numel() for each in parts] != list(sizes):
            raise InputError(
                f"{self._what} returned {_shapes(output)} in slot {slot}; it must return two "
                f"tensors: a score for each of the {sizes[0]} rows, and a value for each of the "
                f"{sizes[1]} states"
            )
        scores, values = (each.float().reshape(-1) for each in output)
        finite = values.isfinite() & batch.mean_by_state(scores.detach()).isfinite()
        if not finite.all():
            raise InputError(
                f"{self._what} returned numbers that are not finite in slot "
                f"{graphs[int(finite.int().argmin())].slot}; if it began well, lower "
                "ppo.learning_rate"
            )
        if torch.is_grad_enabled() and not scores.requires_grad:
            raise InputError(
                f"{self._what} returned scores in slot {slot} that do not depend on its "
                "parameters, so it cannot learn"
            )
        return scores, values


def _shapes(output: Any) -> str:
    if isinstance(output, tuple | list):
        return f"({', '.join(map(_shapes, output[:4]))})"
    if isinstance(output, Tensor):
        return f"a tensor of shape {tuple(output.shape)}"
    return "None" if output is None else f"a {type(output).__name__}"


class Policy(nn.Module):
    """Scores each row of a state, and values the state.

    The built-in network encodes each row by itself, so padding is never computed and any number
    of rows will do.
    """

    def __init__(self, settings: PpoSettings, layout: Layout) -> None:
        super().__init__()
        self.settings, self.layout = settings, layout
        columns, hidden = layout.columns, settings.hidden
        with torch.random.fork_rng(devices=[]):
            seed = generator(settings.seed, Stream.POLICY).integers(2**63)
            torch.default_generator.manual_seed(int(seed))
            if settings.model is not None:
                self.own = OwnModel(settings, columns)
                return
            self.embedding: nn.Module = nn.Identity()
            if settings.agent == "paper":
                nodes = columns - FIRST_NODE
                self.embedding = PathEmbedding(nodes, settings.embedding)
                columns = nodes + 3 * settings.embedding
            self.encoder = nn.Sequential(
                nn.Linear(columns, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()
            )
            # Few inputs of a row are non-zero, so the usual 1/√inputs would start too faint.
            nn.init.normal_(self.encoder.get_parameter("0.weight"), std=0.2)
            self.actor = nn.Linear(hidden, 1)
            self.critic = nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def forward(self, states: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """Each state's log probabilities, padded to the longest state, and its value."""
        logits, values, _ = self._heads(states)
        return logits.log_softmax(dim=1), values

    def action_values(self, states: Sequence[Any]) -> Tensor:
        """DQN's dueling form: the state's value, plus how far a row scores above the mean.

        The padding is worth so little that no maximum takes it.
        """
        scores, values, present = self._heads(states)
        mean = (scores * present).sum(dim=1) / present.sum(dim=1)
        return scores + (values - mean)[:, None]

    def _heads(self, states: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """The padded scores of the rows, each state's value, and where there is no padding."""
        device = self.device
        counts = torch.tensor([len(state) for state in states], device=device)
        present = torch.arange(max(map(len, states)), device=device) < counts[:, None]
        padding = torch.full(present.shape, _MASKED_LOGIT, device=device)
        if self.settings.model is not None:
            scores, values = self.own(states, device)
            return padding.masked_scatter(present, scores), values, present
        encoded = self.encoder(self.embedding(torch.from_numpy(np.concatenate(states)).to(device)))
        scores = padding.masked_scatter(present, self.actor(encoded))
        sums = encoded.new_zeros(len(states), encoded.shape[1])
        means = sums.index_add(0, torch.repeat_interleave(counts), encoded) / counts[:, None]
        return scores, self.critic(means).squeeze(1), present

    def scorer(self) -> Scorer:
        """The logits of one state, on the CPU. Calling the layers would take thrice as long."""
        if self.settings.model is not None:
            own, device = self.own.eval(), self.device
            return torch.no_grad()(lambda graph: own([graph], device)[0].numpy())
        embed = self.embedding.forward
        first, first_bias, second, second_bias, last, last_bias = (
            weights.detach().t()
            for weights in (*self.encoder.parameters(), *self.actor.parameters())
        )

        def scores(rows: Matrix) -> Matrix:
            hidden = torch.addmm(first_bias, embed(torch.from_numpy(rows)).detach(), first).relu_()
            hidden = torch.addmm(second_bias, hidden, second).relu_()
            return torch.addmm(last_bias, hidden, last).numpy()[:, 0]

        return scores


class Player:
    """A frozen policy at work in one run. It always picks the likeliest path."""

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        self._policy, self._settings = policy, policy.settings
        self.picking = picking_for(scenario, policy.settings, policy.layout)
        self._score = policy.scorer()
        is_poisson = isinstance(scenario.arrivals, Poisson)
        self._room_grows = not (policy.settings.max_requests or is_poisson)

    def begin(self, slot: Slot) -> None:
        if self._room_grows:  # A trace has no usual most arrivals, so take the most so far.
            self.picking.max_requests = max(self.picking.max_requests, 2 * len(new_requests(slot)))
        self.picking.begin(slot)

    def finish(self) -> Allocation:
        self.picking.pick_best(self._score)
        return self.picking.allocation

    def schedule(self, slot: Slot) -> Allocation:
        self.begin(slot)
        with one_thread():
            return self.finish()

    def observe(self, outcome: Outcome) -> None:
        self.picking.observe(outcome)


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums depend on how they are split over threads, and launchers differ in their threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
