"""The joint density near one point, from the solver's expansion and the model's tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nmrmodels.core import parameters as slot
from nmrmodels.core.segments.expansion import Expansion
from nmrmodels.inference.density.links import jacobian
from nmrmodels.inference.hamiltonian.energy import (
    Energy,
    arguments_at,
    coefficients_of,
    energy_at,
    given_arguments,
)
from nmrmodels.inference.whole.joint import Joint
from nmrmodels.inference.whole.tables import Tables

_DIFFERENCE = 1e-4  # of a table's finest scale, where an amplitude's is σ


@dataclass(frozen=True, eq=False)
class Near:
    """The `expansion` includes the constant functions' prior, and `offset` all that is constant."""

    joint: Joint
    point: NDArray
    exists: NDArray
    tables: Tables
    expansion: Expansion
    offset: float

    @classmethod
    def about(
        cls,
        joint: Joint,
        point: NDArray,
        exists: NDArray,
        counts: NDArray | None = None,
        reaches: NDArray | None = None,
    ) -> "Near":
        """By default each term has a value and a slope, which serves a step of Gauss-Newton."""
        solver, description = joint.solver, joint.solver.description
        _, shared, terms = (x[0] for x in joint.model.parameters(point[None, : joint.n_own]))
        counts = np.full(len(terms), 2) if counts is None else counts
        reaches = np.zeros(len(terms)) if reaches is None else reaches
        coefficients = joint.coefficients(point, terms)
        expansion = solver.expansion(shared, terms, coefficients, counts, reaches)

        precisions = shared[description.slots[solver.functions]] ** 2
        index = expansion.starts[-1] + np.arange(len(precisions))
        expansion.products[index, index] += precisions
        expansion.pull[index] -= precisions * expansion.centre[index]
        misfit = expansion.misfit + precisions @ np.abs(expansion.centre[index]) ** 2
        n_values = description.n_values + 2 * len(precisions)
        offset = n_values / 2 * np.log(2 * np.pi) - np.log(precisions).sum()
        offset -= description.log_jacobian
        tables = Tables.about(joint, point)
        return cls(joint, point, exists, tables, expansion._replace(misfit=misfit), offset)

    @cached_property
    def whole(self) -> Energy:
        return self.restricted(np.arange(self.joint.n_lines), is_whole=True)[0]

    def energy(self, points: NDArray, exists: NDArray) -> tuple[NDArray, NDArray]:
        """By the tables, less a constant, with its gradient."""
        return energy_at(self.whole, points, exists, self.pulls(len(points)), self.expansion.misfit)

    def exact_energy(self, points: NDArray, exists: NDArray) -> NDArray:
        """−log density by the model's own graphs, with every constant."""
        arguments, priors = self.exact_arguments(points, exists)
        pulls, misfit = self.pulls(len(points)), self.expansion.misfit
        energy = given_arguments(self.whole, arguments, exists, pulls, misfit)[0]
        energy += exists @ self.tables.log_odds - priors.sum(axis=1) + self.offset
        return np.where(np.isnan(energy), np.inf, energy)

    def exact_arguments(self, points: NDArray, exists: NDArray) -> tuple[NDArray, NDArray]:
        """With the summands of the log prior."""
        joint = self.joint
        outputs = joint.outputs(joint.own_points(points, exists))
        fields, envelope, priors = np.split(outputs, [joint.n_fields, joint.n_arguments], axis=1)
        return np.hstack([fields, points[:, joint.n_nonlinear :], envelope]), priors

    def pulls(self, count: int) -> NDArray:
        return np.tile(self.expansion.pull, (count, 1))

    def restricted(self, lines: NDArray, is_whole: bool = False) -> tuple[Energy, NDArray, NDArray]:
        """The energy of some lines, and the coordinates and coefficients that it has."""
        joint, expansion, (base, slopes) = self.joint, self.expansion, self._arguments
        terms = np.flatnonzero(np.isin(joint.line_of_term, lines))
        counts = np.diff(expansion.starts)
        coefficients = np.flatnonzero(np.repeat(np.isin(joint.line_of_term, lines), counts))
        fields = 1 + slot.N_FIELDS * terms[:, None] + np.arange(slot.N_FIELDS)
        parts = joint.n_fields + 2 * lines[:, None] + np.arange(2)
        rows = np.concatenate([[0], fields.ravel(), parts.ravel()])
        pairs = self.tables.pairs
        if is_whole:
            rows, coordinates = np.arange(len(base)), np.arange(joint.size)
            coefficients, products = np.arange(len(expansion.centre)), expansion.products
            is_kept = np.ones(len(pairs), bool)
        else:
            is_kept = np.isin(joint.owners[pairs], lines).any(axis=1)
            coordinates = np.union1d(slopes[rows].indices, pairs[is_kept])
            products = expansion.products[np.ix_(coefficients, coefficients)]
        own = sparse.csr_array(slopes[rows][:, coordinates])

        def by_coordinate(values: NDArray) -> NDArray:
            """The linear ones come last, and have no tables."""
            kept = values[coordinates[coordinates < len(values)]]
            padding = np.zeros((len(coordinates) - len(kept), *values.shape[1:]))
            return np.ascontiguousarray(np.concatenate([kept, padding]))

        tables, n_functions = self.tables, len(joint.solver.functions.picked)
        energy = Energy(
            by_coordinate(tables.centres),
            by_coordinate(tables.scales),
            by_coordinate(tables.reaches),
            by_coordinate(tables.splines),
            np.searchsorted(coordinates, pairs[is_kept]),
            tables.couplings[is_kept],
            base[rows],
            own.indptr.astype(int),
            own.indices.astype(int),
            own.data,
            np.append(0, np.cumsum(np.diff(joint.term_starts)[lines])),
            tables.log_odds[lines],
            np.append(0, np.cumsum(counts[terms])),
            expansion.poles[terms],
            expansion.widths[terms],
            expansion.centre[coefficients],
            products,
            np.zeros((0, 0), np.complex64),
            float(joint.solver.description.n_values + 2 * n_functions),
        )
        return energy, coordinates, coefficients

    @cached_property
    def _arguments(self) -> tuple[NDArray, sparse.csr_array]:
        """The tables' arguments with the amplitudes among them, and their slopes."""
        joint, tables = self.joint, self.tables
        n_linear, cut = joint.size - joint.n_nonlinear, joint.n_fields
        base = np.concatenate([tables.base[:cut], np.zeros(n_linear), tables.base[cut:]])
        rows = [
            [tables.slopes[:cut], None],
            [None, sparse.eye_array(n_linear)],
            [tables.slopes[cut:], None],
        ]
        return base, sparse.block_array(rows, format="csr")

    @cached_property
    def argument_slopes(self) -> sparse.csr_array:
        """Over (argument, coordinate), at the point."""
        stretches = arguments_at(self.whole, self.point[None])[3][0]
        return sparse.csr_array(self._arguments[1] * stretches)

    @cached_property
    def stiffness(self) -> NDArray:
        """The square of each coordinate's largest move of a term, in half-widths."""
        scales = np.zeros((len(self.expansion.widths), slot.N_FIELDS))
        scales[:, slot.DECAY] = 1 / self.expansion.widths
        scales[:, slot.FREQUENCY] = 2 * np.pi / self.expansion.widths
        moves = abs(self.argument_slopes[1 : self.joint.n_fields] * scales.reshape(-1, 1))
        return moves.max(axis=0).toarray().ravel() ** 2

    @cached_property
    def coefficient_slopes(self) -> sparse.csr_array:
        """Over (coordinate, coefficient), at the point and as if all lines existed."""
        form, joint = self.whole, self.joint
        owners = np.repeat(joint.line_of_term, np.diff(form.starts))
        owners = np.append(owners, joint.n_lines + np.arange(len(form.centre) - len(owners)))

        def coefficients(points: NDArray) -> NDArray:
            exists = np.ones((len(points), joint.n_lines), np.int8)
            return coefficients_of(form, arguments_at(form, points)[0], exists)

        moves = sparse.csr_array(self._moves_amplitudes[:, owners])
        slopes = jacobian(coefficients, self.point, self._steps, moves)
        slopes.eliminate_zeros()
        return slopes

    @cached_property
    def information(self) -> NDArray:
        """Fisher's, plus the prior's curvature. An absent line counts with no amplitude."""
        joint, tables, slopes = self.joint, self.tables, self.coefficient_slopes
        sigma, pulled = tables.base[0], slopes @ self.expansion.products.T
        pairs = sparse.hstack([slopes.real, slopes.imag], format="csr") / sigma**2
        matrix = pairs @ np.vstack([pulled.real.T, pulled.imag.T])
        own = self._moves_amplitudes[:, : joint.n_lines]
        moves = sparse.hstack([own] * 4 + [self._arguments[1][[0]].T != 0], format="csr")
        rows = jacobian(self._standardised, self.point, self._steps, moves)
        priors = (rows @ rows.T).tocoo()
        matrix[priors.row, priors.col] += priors.data
        nonlinear = np.arange(joint.n_nonlinear)
        matrix[nonlinear, nonlinear] += tables.curvatures
        for first, second in (tables.pairs.T, tables.pairs.T[::-1]):
            matrix[first, second] += self._definite_couplings
        return matrix

    @cached_property
    def _definite_couplings(self) -> NDArray:
        """Away from a hierarchy's mode they can outweigh the curvatures, and are then shrunk."""
        tables = self.tables
        if not len(tables.couplings):
            return tables.couplings
        used, places = np.unique(tables.pairs, return_inverse=True)
        matrix = np.zeros((len(used), len(used)))
        matrix[*places.T] = tables.couplings / np.sqrt(tables.curvatures[tables.pairs].prod(axis=1))
        return tables.couplings / max(-np.linalg.eigvalsh(matrix + matrix.T)[0], 1)

    def _standardised(self, points: NDArray) -> NDArray:
        """Values whose slopes' products are the information in the amplitudes' prior, and in σ."""
        joint, form = self.joint, self.whole
        arguments = arguments_at(form, np.vstack([self.point, points]))[0]
        leads, sigma = joint.terms(arguments)[:, joint.term_starts[:-1]], arguments[:, :1]
        phased = joint.amplitudes(points)[:, : joint.n_lines] * np.exp(-1j * slot.phases(leads[1:]))
        real = sigma / leads[..., slot.BETA]
        sds = np.hstack([real, real * leads[..., slot.OWN_PHASE]])
        logs = np.log(sds[1:]) * np.tile(self.exists, 2) * np.sqrt(2)
        parts = np.hstack([phased.real, phased.imag]) / sds[0]
        return np.hstack([parts, logs, np.log(sigma[1:]) * np.sqrt(2 * form.n_values)])

    @cached_property
    def _moves_amplitudes(self) -> sparse.csr_array:
        """Over (coordinate, line or plain coefficient). σ counts for every line."""
        joint, (base, slopes) = self.joint, self._arguments
        parts = np.arange(len(base) - joint.n_fields) // 2
        rows = np.concatenate([np.zeros(joint.n_lines, int), np.arange(1, len(base))])
        owners = [np.arange(joint.n_lines), np.repeat(joint.line_of_term, slot.N_FIELDS), parts]
        places = rows, np.concatenate(owners)
        return (slopes != 0).T @ sparse.csr_array((np.ones(len(rows), bool), places))

    @cached_property
    def _steps(self) -> NDArray:
        linear = np.full(self.joint.size - self.joint.n_nonlinear, self.tables.base[0])
        return np.append(_DIFFERENCE * self.tables.scales, linear)
