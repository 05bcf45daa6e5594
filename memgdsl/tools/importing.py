"""Turns a pandapower network into tables, for the model in the template `imported.memg`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from memgdsl.data.decoding import read_source
from memgdsl.diagnostics import Diagnostic, ModelError
from memgdsl.extras import needs_extra
from memgdsl.resources import TEMPLATES
from memgdsl.tools.starting import write_model

_CARRIED = ("bus", "line", "trafo", "switch", "load", "sgen", "gen", "storage", "ext_grid", "shunt")
_NOT_PHYSICAL = ("res_", "_", "bus_geodata", "line_geodata")


@dataclass(frozen=True)
class Imported:
    model: Path
    # The number of rows in each table that was written.
    tables: dict[str, int]
    left_out: list[str]


def import_network(file: Path, folder: Path) -> Imported:
    net = _read(file)
    try:
        return _carried_over(net, file, folder)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _not_a_network(file, error) from None


def _not_a_network(file: Path, cause: object) -> ModelError:
    hint = "write one with `pandapower.to_json`"
    return ModelError(Diagnostic(f"`{file}` is not a pandapower network: {cause}", hint=hint))


def _carried_over(net: Any, file: Path, folder: Path) -> Imported:
    branches = _branches(net)
    grids = net.ext_grid[net.ext_grid.in_service & net.ext_grid.bus.isin(net.bus.index[net.bus.in_service])]
    if grids.empty:
        raise ModelError(f"`{file}` has no external grid in service, so there is nowhere to make an offer")
    live, islands = _supplied(net.bus.index[net.bus.in_service], branches, grids.bus)
    branches = branches[branches.from_bus.isin(live) & branches.to_bus.isin(live)]
    is_meshed = len(branches) > len(live) - islands or grids.bus.nunique() > islands
    tables = {"buses": _buses(net.bus.loc[live], grids), "branches": branches, **_devices(net, live, grids)}
    text = (TEMPLATES / "imported.memg").read_text(encoding="utf-8")
    text = text.replace("param is_meshed = false", f"param is_meshed = {str(is_meshed).lower()}")
    files = {
        f"{name}.csv": table.rename_axis("id").to_csv(lineterminator="\n", float_format="%.10g")
        for name, table in tables.items()
    }
    left_out = list(_left_out(net, live, is_meshed))
    return Imported(
        write_model(folder, text, files), {name: len(table) for name, table in tables.items()}, left_out
    )


def _read(file: Path) -> Any:
    with needs_extra("pandapower", "importing"):
        import pandapower
    text = read_source(file).text
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:
        raise _not_a_network(file, error) from None
    if not isinstance(getattr(net, "bus", None), pd.DataFrame):
        raise _not_a_network(file, "it has no table of buses")
    return net


def _column(table: pd.DataFrame, name: str, default: Any) -> Any:
    """pandapower leaves out the limits that a power flow does not need."""
    given = pd.to_numeric(table[name]).astype(float) if name in table else pd.Series(np.nan, table.index)
    return given.fillna(default)


def _branches(net: Any) -> pd.DataFrame:
    """Lines, transformers and closed switches between buses. Impedances are at the first bus's voltage."""
    switch, voltage = net.switch, net.bus.vn_kv

    def closed(table: pd.DataFrame, kind: str) -> Any:
        return table[
            table.in_service & ~table.index.isin(switch.element[(switch.et == kind) & ~switch.closed])
        ]

    line, trafo, tie = (
        closed(net.line, "l"),
        closed(net.trafo, "t"),
        switch[(switch.et == "b") & switch.closed],
    )
    length, base = (
        line.length_km / line.parallel,
        trafo.hv_bus.map(voltage) ** 2 / trafo.sn_mva / trafo.parallel / 100,
    )
    base = base * (trafo.vn_lv_kv / trafo.lv_bus.map(voltage)) ** 2
    moved = (
        1
        + (_column(trafo, "tap_pos", 0) - _column(trafo, "tap_neutral", 0))
        * _column(trafo, "tap_step_percent", 0)
        / 100
    )
    moved = moved.where(_column(trafo, "tap_pos", np.nan).notna(), 1) ** np.where(
        trafo.tap_side.astype(str) == "lv", -1, 1
    )
    ratio = moved * trafo.vn_hv_kv / trafo.hv_bus.map(voltage) * trafo.lv_bus.map(voltage) / trafo.vn_lv_kv
    line_rating = np.sqrt(3) * line.from_bus.map(voltage) * line.max_i_ka * line.df * line.parallel
    reactance = np.sign(trafo.vk_percent) * np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2) * base
    parts = {
        "line": (
            line,
            line.from_bus,
            line.to_bus,
            line.r_ohm_per_km * length,
            line.x_ohm_per_km * length,
            line_rating,
            1.0,
        ),
        "trafo": (
            trafo,
            trafo.hv_bus,
            trafo.lv_bus,
            trafo.vkr_percent * base,
            reactance,
            trafo.sn_mva * trafo.df * trafo.parallel,
            ratio,
        ),
        "switch": (tie, tie.bus, tie.element, 0.0, 0.0, np.nan, 1.0),
    }
    headers = ("from_bus", "to_bus", "resistance [ohm]", "reactance [ohm]", "rating [MVA]", "ratio")
    tables = [
        pd.DataFrame(dict(zip(headers, own, strict=True)), table.index).rename(index=f"{kind} {{}}".format)
        for kind, (table, *own) in parts.items()
    ]
    found = pd.concat(tables).astype({"from_bus": int, "to_bus": int})
    return found[found.from_bus != found.to_bus]


def _supplied(buses: Any, branches: pd.DataFrame, fed: Any) -> tuple[Any, int]:
    """The buses that an external grid reaches, and the number of islands that they form."""
    ends = np.array([buses.get_indexer(branches[side]) for side in ("from_bus", "to_bus")]).reshape(2, -1)
    ends = ends[:, (ends >= 0).all(axis=0)]
    graph = sparse.coo_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(len(buses), len(buses)))
    island = connected_components(graph, directed=False)[1]
    reached = np.unique(island[buses.get_indexer(fed)])
    return buses[np.isin(island, reached)], len(reached)


def _buses(bus: pd.DataFrame, grids: pd.DataFrame) -> pd.DataFrame:
    held = grids.groupby("bus").vm_pu.first().reindex(bus.index)
    limits = {
        "v_min": held.fillna(_column(bus, "min_vm_pu", np.nan)),
        "v_max": held.fillna(_column(bus, "max_vm_pu", np.nan)),
    }
    return pd.DataFrame({"voltage [kV]": bus.vn_kv, **limits, "is_fed": held.notna().astype(int)})


def _devices(net: Any, live: Any, grids: pd.DataFrame) -> dict[str, pd.DataFrame]:
    load, sgen, gen, storage, shunt = (
        net[name][net[name].in_service & net[name].bus.isin(live)]
        for name in ("load", "sgen", "gen", "storage", "shunt")
    )
    sized = storage[_column(storage, "max_e_mwh", 0) > 0]
    fixed = {
        "load": (load, load.scaling, load.scaling),
        # Their active power is in a table of its own, unless it is negative.
        "sgen": (sgen, -sgen.scaling * (sgen.p_mw < 0), -sgen.scaling),
        "storage": (storage, storage.scaling * ~storage.index.isin(sized.index), storage.scaling),
        "shunt": (shunt, shunt.step, shunt.step),
    }
    loads = pd.concat(
        pd.DataFrame(
            {"bus": table.bus, "p [MW]": table.p_mw * active, "q [Mvar]": table.q_mvar * reactive}
        ).rename(index=f"{kind} {{}}".format)
        for kind, (table, active, reactive) in fixed.items()
    )
    power, present = _column(sized, "sn_mva", sized.p_mw.abs()), gen.p_mw * gen.scaling
    lowest = _column(sized, "min_e_mwh", 0)
    return {
        "loads": loads[loads.iloc[:, 1:].any(axis=1)],
        "renewables": pd.DataFrame({"bus": sgen.bus, "p [MW]": sgen.p_mw * sgen.scaling})[sgen.p_mw > 0],
        "generators": pd.DataFrame(
            {
                "bus": gen.bus,
                "p [MW]": present,
                "p_min [MW]": np.maximum(_column(gen, "min_p_mw", 0), 0),
                "p_max [MW]": np.maximum(_column(gen, "max_p_mw", present), 0),
                "q_min [Mvar]": _column(gen, "min_q_mvar", np.nan),
                "q_max [Mvar]": _column(gen, "max_q_mvar", np.nan),
            }
        ),
        "stores": pd.DataFrame(
            {
                "bus": sized.bus,
                "p [MW]": sized.p_mw * sized.scaling,
                "charge_max [MW]": _column(sized, "max_p_mw", power).clip(lower=0),
                "discharge_max [MW]": (-_column(sized, "min_p_mw", -power)).clip(lower=0),
                "level_min [MWh]": lowest,
                "capacity [MWh]": sized.max_e_mwh,
                "level [MWh]": np.maximum(
                    sized.max_e_mwh * _column(sized, "soc_percent", np.nan).clip(upper=100) / 100, lowest
                ),
            }
        ),
        "grids": pd.DataFrame({"bus": grids.bus, "makes_offer": (np.arange(len(grids)) == 0).astype(int)}),
    }


def _left_out(net: Any, live: Any, is_meshed: bool) -> Iterator[str]:
    for name, table in net.items():
        if (
            isinstance(table, pd.DataFrame)
            and len(table)
            and name not in _CARRIED
            and not name.startswith(_NOT_PHYSICAL)
        ):
            yield f"{name}: {len(table)}, with no counterpart"
    for name in (name for name in _CARRIED if name != "switch"):
        if count := int((~net[name].in_service).sum()):
            yield f"{name}: {count} out of service"
    counts = {
        "bus: {} that no external grid reaches, with all that is on them": int(net.bus.in_service.sum())
        - len(live),
        "switch: {} open, and the branches that they cut": (~net.switch.closed).sum(),
        "switch: the impedance of {}": (_column(net.switch, "z_ohm", 0) > 0).sum(),
        "line: the capacitance of {}": (net.line.c_nf_per_km > 0).sum(),
        "trafo: the iron losses and the magnetising current of {}": (
            (net.trafo.pfe_kw > 0) | (net.trafo.i0_percent > 0)
        ).sum(),
        "trafo: the phase shift and the tap of {}, as DC flow has neither": len(net.trafo) * is_meshed,
        "load: how {} vary with voltage": net.load.filter(like="const_")
        .fillna(0)
        .astype(bool)
        .any(axis=1)
        .sum(),
        "gen: the voltage set points of {}": len(net.gen),
        "gen: the negative output of {}": (_column(net.gen, "min_p_mw", 0) < 0).sum(),
        "storage: {} with no size, kept as fixed loads": (_column(net.storage, "max_e_mwh", 0) <= 0).sum(),
        "storage: {} with no state of charge, which start half full": _column(
            net.storage, "soc_percent", np.nan
        )
        .isna()
        .sum(),
        "ext_grid: {} beyond the first, kept as free supplies": len(net.ext_grid) - 1,
        "bus: {} with no voltage limits, which get 0.9 to 1.1": _column(net.bus, "min_vm_pu", np.nan)
        .isna()
        .sum()
        * (not is_meshed),
    }
    yield from (text.format(int(count)) for text, count in counts.items() if count)
    yield (
        "the losses in branches"
        + ", and all voltages and reactive power, as the network is meshed" * is_meshed
    )
