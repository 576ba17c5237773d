"""Channels from Parquet, TDMS, MDF and UFF files, each through its own optional library."""

import functools
import gc
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.channels import Channel, channel_table
from jaxuise.io.columns import Column, Table
from jaxuise.io.files import decode, require_size
from jaxuise.io.messages import damage, library, warn
from jaxuise.io.request import Request

_UNPACKED = "Unpacked, the file has"
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")


def parquet_table(data: bytes, request: Request, limit: int) -> Table:
    parquet = library("pyarrow.parquet", "Parquet", "parquet")

    def values(series: Any) -> Any:
        if series.dtype.kind in "biuf":
            return series.to_numpy(float, na_value=np.nan) if series.hasnans else np.array(series)
        if series.dtype.kind == "m":
            return series.to_numpy()
        return [str(cell) if cell is not None else "" for cell in series.astype(object)]

    with damage("a Parquet file"):
        about = parquet.read_metadata(io.BytesIO(data))
        groups = [about.row_group(g) for g in range(about.num_row_groups)]
        chunks = [group.column(c) for group in groups for c in range(group.num_columns)]
        # A run of equal values takes no room until it is read, and nor does a repeated string.
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        require_size(size, limit, _UNPACKED)
        text = list({c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"})
        frame = parquet.ParquetFile(io.BytesIO(data), read_dictionary=text).read().to_pandas()
        if frame.index.names != [None] or frame.index.dtype.kind in "mMf":
            unnamed = frame.index.names == [None] and frame.index.dtype.kind in "mM"
            frame = frame.reset_index(names="time" if unnamed else None, allow_duplicates=True)
        channels = [
            Channel([str(name)], "", functools.partial(values, series))
            for name, series in frame.items()
        ]
        return channel_table(channels, request)


def tdms_table(data: bytes, request: Request, limit: int) -> Table:
    nptdms = library("nptdms", "NI TDMS", "tdms")

    def times(channel: Any) -> Column:
        about = channel.properties
        late = (about.get("wf_start_time", first) - first) / np.timedelta64(1, "s")
        start = about.get("wf_start_offset", 0.0) + late
        seconds = start + about["wf_increment"] * np.arange(len(channel))
        return Column("time", seconds, about.get("wf_xunit_string") or "s")

    def timed(channel: Any) -> bool:
        """LabVIEW gives a plain array the increment 1, and then the times are a channel."""
        step = channel.properties.get("wf_increment")
        clocks = (
            c for c in every if c.group_name == channel.group_name and "time" in c.name.lower()
        )
        return bool(step) and (step != 1 or not any(clocks))

    with damage("an NI TDMS file"), nptdms.TdmsFile.open(io.BytesIO(data)) as file:
        every = [channel for group in file.groups() for channel in group.channels()]
        if not every:
            raise DataError("This TDMS file has no channels, or it is damaged. Save it again.")
        require_size(sum(len(c) * c.dtype.itemsize for c in every), limit, _UNPACKED)
        if file.file_status.incomplete_final_segment:
            warn("The file is cut off in its last segment, which was read as far as it goes.")
        starts = [c.properties["wf_start_time"] for c in every if "wf_start_time" in c.properties]
        first = min(starts, default=np.datetime64(0, "s"))
        channels = [
            Channel(
                [c.name, f"{c.group_name}/{c.name}", f"{c.group_name}.{c.name}"],
                c.group_name,
                c.read_data,
                functools.partial(times, c) if timed(c) else None,
                str(c.properties.get("unit_string", "")),
            )
            for c in every
        ]
        return channel_table(channels, request)


def mdf_table(data: bytes, request: Request, limit: int) -> Table:
    asammdf = library("asammdf", "ASAM MDF", "mdf")

    @functools.cache
    def signal(group: int, index: int) -> Any:
        """Samples that are marked invalid are left out. States keep their numbers."""
        found = file.get(group=group, index=index)
        textual = found.samples.dtype.kind in "SUO"
        return file.get(group=group, index=index, raw=True) if textual else found

    def values(group: int, index: int) -> np.ndarray:
        return signal(group, index).samples

    def times(group: int, index: int) -> Column:
        master = file.groups[group].channels[file.masters_db[group]]
        if getattr(master, "sync_type", 1) != 1:
            raise DataError(
                f"The channels are sampled by {master.name!r}, which is an angle, a distance or a "
                "count. Export them against time."
            )
        return Column("time", signal(group, index).timestamps, "s")

    with damage("an ASAM MDF file"), _opened(asammdf, data) as file:
        sizes = (g.channel_group.cycles_nr * g.channel_group.samples_byte_nr for g in file.groups)
        require_size(sum(sizes), limit, _UNPACKED)
        channels = [
            Channel(
                [channel.name, f"{g + 1}/{channel.name}"],
                str(g),
                functools.partial(values, g, i),
                functools.partial(times, g, i) if g in file.masters_db else None,
                channel.unit,
            )
            for g, group in enumerate(file.groups)
            for i, channel in enumerate(group.channels)
        ]
        return channel_table(channels, request)


def _opened(asammdf: Any, data: bytes) -> Any:
    try:
        return asammdf.MDF(io.BytesIO(data))
    except MemoryError:
        raise
    except Exception as cause:
        failure = str(cause)
    # What asammdf had built so far fails again as it is freed, and would print a traceback.
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise ValueError(failure)


def uff_table(data: bytes, request: Request) -> Table:
    """Data sets 58 and 58b. The file is not compressed, so its own size has met the limit."""
    pyuff = library("pyuff", "Universal (UFF)", "uff")
    if not re.search(rb"[\r\n] +58b", data):  # all is text, which an editor may have saved
        data = re.sub(r"(?m)^( {4}-1) +$", r"\1", decode(data)).encode()
    with damage("a universal (UFF) file"), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "record.uff")).write_bytes(data)  # pyuff reads only by name
        file = pyuff.UFF(str(path))
        if hasattr(file, "read_datasets"):
            read, types = file.read_datasets, file.get_dataset_types()
        else:  # pyuff 2.5, the last that runs on Python 3.11
            read, types = file.read_sets, file.get_set_types()
        sets = [read(int(k)) for k in np.flatnonzero(types == 58)]
    # Function types 0 and 1 are "general" and "time response", and data type 17 is time.
    sets = [s for s in sets if s["func_type"] <= 1 and s["abscissa_spec_data_type"] in (0, 1, 17)]
    if not sets:
        raise DataError("This UFF file has no whole data set 58 with a time response. Export one.")
    if not data[-200:].rstrip(b" \r\n\0\x1a").endswith(b" -1"):
        warn("The file is cut off in its last data set, which was left out.")
    return channel_table([_uff_channel(found) for found in sets], request)


def _uff_channel(found: dict[str, Any]) -> Channel:
    """It goes by its title, its axis label, its point's name, or its node, such as 12Z."""
    count, direction = found["num_pts"], found["rsp_dir"]
    node = f"{found['rsp_node']}{'-' * (direction < 0)}{_DIRECTIONS[abs(direction)] or ':0'}"
    names = [found[key].strip() for key in ("id1", "ordinate_axis_lab", "rsp_ent_name")]
    names = [name for name in [*names, node] if name.upper() not in ("", "NONE")]
    if len(found["data"]) < count:
        warn(f"{names[0]!r} states {count} samples, but holds {len(found['data'])}.")
    unit = found["abscissa_axis_units_lab"].strip()
    time = Column("time", found["x"][:count], "s" if unit.upper() in ("", "NONE") else unit)
    return Channel(names, "", lambda: found["data"][:count], lambda: time)
