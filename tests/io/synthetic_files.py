"""Writers of small files in each format, and the signal that they hold."""

import json
import struct

import nibabel
import numpy as np

DWELL, MHZ, CARRIER, HERTZ = 0.0005, 400.0, 5.0, 250.0
LINE_PPM = CARRIER + HERTZ / MHZ


def signal(n_points=100, seed=0):
    """One noisy line above the carrier, in whole numbers so that every format holds it exactly."""
    noise = np.random.default_rng(seed).normal(0, 20, (n_points, 2)) @ [1, 1j]
    line = 20000 * np.exp((2j * np.pi * HERTZ - 60) * DWELL * np.arange(n_points))
    return np.round(line + noise)


def delayed(values, n_points):
    return np.pad(values, (n_points, 0))


def series(n_traces, n_points=100):
    return np.array([signal(n_points, seed) for seed in range(n_traces)])


def interleaved(values, dtype):
    return np.ascontiguousarray(values).view(float).astype(dtype)


def bruker_parameters(path, parameters):
    lines = [f"##${name}= {value}" for name, value in parameters.items() if value is not None]
    head = ["##TITLE= Parameter file", "##JCAMPDX= 5.0", "##DATATYPE= Parameter Values"]
    path.write_text("\n".join([*head, "##$D= (0..3)", "0 1 0 0", *lines, "##END=\n"]))


def write_bruker(folder, values, dtype="<i4", acqu2s=None, padded=True, **changes):
    acqus = {
        "AQ_mod": 3,
        "BF1": MHZ,
        "BYTORDA": int(dtype[0] == ">"),
        "DTYPA": {"i4": 0, "f8": 2}[dtype[1:]],
        "GRPDLY": 0,
        "NUC1": "<1H>",
        "SFO1": MHZ * (1 + CARRIER * 1e-6),
        "SW_h": 1 / DWELL,
        "TD": 2 * values.shape[-1],
    }
    bruker_parameters(folder / "acqus", acqus | changes)
    rows = [interleaved(row, dtype).tobytes() for row in np.atleast_2d(values)]
    content = b"".join(row + bytes(-len(row) % 1024 if padded else 0) for row in rows)
    (folder / ("ser" if values.ndim > 1 else "fid")).write_bytes(content)
    if values.ndim > 1:
        bruker_parameters(folder / "acqu2s", {"FnMODE": 1, "TD": len(values)} | (acqu2s or {}))
    return folder


def write_varian(folder, values, dtype=">f4", per_block=1, scale=0, **changes):
    rows = interleaved(np.atleast_2d(values).conj(), dtype)
    blocks = rows.reshape(-1, per_block * rows.shape[1])
    status = {">f4": 0x9, ">i4": 0x5, ">i2": 0x1}[dtype]
    sizes = len(blocks), per_block, rows.shape[1], rows.itemsize, rows[0].nbytes
    header = struct.pack(">6i2hi", *sizes, blocks[0].nbytes + 28, 0, status, 1)
    block_header = struct.pack(">2h24x", scale, status)
    (folder / "fid").write_bytes(header + b"".join(block_header + b.tobytes() for b in blocks))
    procpar = {"array": "", "arraydim": len(rows), "np": rows.shape[1], "tn": "H1"}
    procpar |= {"reffrq": MHZ, "rfl": 0.5 / DWELL - CARRIER * MHZ, "rfp": 0, "sw": 1 / DWELL}
    text = ""
    for name, value in (procpar | changes).items():
        is_text = isinstance(value, str)
        cells = [f'"{value}"'] if is_text else [str(v) for v in np.atleast_1d(value)]
        text += f"{name} 1 {1 + is_text} 9 0 0 2 1 0 1 64\n{len(cells)} {' '.join(cells)}\n0\n"
    (folder / "procpar").write_text(text)
    return folder


def write_spinsolve(folder, values, axis=None, **changes):
    n_points, n_traces = values.shape[-1], values.size // values.shape[-1]
    kind = 501 if axis is None else 504
    content = struct.pack("<12s5i", b"SORPATAD1.1V", kind, n_points, n_traces, 1, 1)
    content += b"" if axis is None else axis.astype("<f4").tobytes()
    (folder / f"data.{values.ndim}d").write_bytes(content + values.conj().astype("<c8").tobytes())
    acqu = {"b1Freq": MHZ, "dwellTime": DWELL * 1e6, "rxChannel": '"1H"'}
    acqu |= {"lowestFrequency": CARRIER * MHZ - 0.5 / DWELL} | changes
    (folder / "acqu.par").write_text("".join(f"{name} = {v}\n" for name, v in acqu.items()))
    return folder


def write_pipe(folder, values, order="<", **changes):
    from nmrglue.fileio.pipe import fdata_dic

    fields = {"FDFLTORDER": 2.345, "FDDIMCOUNT": values.ndim, "FDSIZE": values.shape[-1]}
    fields |= {"FDSPECNUM": len(np.atleast_2d(values)), "FDF1QUADFLAG": 1}
    fields |= {"FDF2SW": 1 / DWELL, "FDF2OBS": MHZ, "FDF2CAR": CARRIER}
    header = np.zeros(512, order + "f4")
    for name, value in (fields | changes).items():
        header[int(fdata_dic[name])] = value
    parts = np.stack([values.real, values.imag], axis=-2).astype(order + "f4")
    (folder / "test.fid").write_bytes(header.tobytes() + parts.tobytes())
    return folder / "test.fid"


def write_jeol(folder, values, dtype="<f8", unit=28, second_axis=1, delays=(), **changes):
    order, rows = dtype[0], np.atleast_2d(values).conj()
    edge = 4 if values.ndim > 1 else 1
    stored = np.pad(rows, [(0, -len(rows) % edge), (0, -rows.shape[1] % 8)], constant_values=7)
    tiles = [
        stored[y : y + edge, x : x + edge].ravel()
        for y in range(0, len(stored), edge)
        for x in range(0, stored.shape[1], edge)
    ]
    data = np.concatenate([np.real(tiles), np.imag(tiles)]).astype(dtype).tobytes()
    parameters = {"x_domain": "Proton", "x_freq": MHZ * 1e6, "x_offset": CARRIER}
    parameters |= changes | {"x_sweep": changes.get("x_sweep", 1 / DWELL)}
    table = struct.pack(order + "4I", 64, 0, len(parameters) - 1, 0)
    for name, value in parameters.items():
        is_text = isinstance(value, str)
        field = value.encode().ljust(16) if is_text else struct.pack(order + "d", value)
        table += struct.pack(order + "16x16si28s", field, 0 if is_text else 2, name.encode())
    listed = np.array(delays, ">f8").tobytes()
    layout = (dtype[1:] == "f4") * 64 + (12 if values.ndim > 1 else 1)
    header = bytearray(1360)
    struct.pack_into(">8sB3xBxB", header, 0, b"JEOL.NMR", order == "<", values.ndim, layout)
    struct.pack_into(">2B6x4B", header, 24, 3, second_axis, 1, unit, 1, 28)
    struct.pack_into(">2I", header, 176, *stored.shape[::-1])
    struct.pack_into(">2I", header, 240, rows.shape[1] - 1, len(rows) - 1)
    struct.pack_into(">d", header, 280, delays[0] if delays else 0)
    struct.pack_into(">I8xI28xI", header, 1212, 1360, 1360 + len(table), len(listed))
    struct.pack_into(">I", header, 1284, 1360 + len(table) + len(listed))
    (folder / "test.jdf").write_bytes(header + table + listed + data)
    return folder / "test.jdf"


def _compressed(number, positive, negative):
    digits = str(abs(int(number)))
    return (positive if number >= 0 else negative)[int(digits[0])] + digits[1:]


def _jcamp_rows(numbers, form):
    for start in range(0, len(numbers), 8):
        row = numbers[start : start + 8]
        squeezed = [_compressed(n, "@ABCDEFGHI", " abcdefghi") for n in row]
        steps = np.diff(numbers[start : start + 9])
        differences = [_compressed(n, "%JKLMNOPQR", " jklmnopqr") for n in steps]
        spelt = {
            "plain": "".join(f" {n:.6E}" for n in row),
            "commas": "".join(f" {n:.2f}" for n in row).replace(".", ","),
            "packed": "".join(f"{n:+.0f}" for n in row),
            "squeezed": "".join(squeezed),
            "differences": squeezed[0] + "".join(differences),
        }
        yield f"{start}{spelt[form]}"


def write_jcamp(folder, values, form="differences", **changes):
    n = len(values)
    labels = {"TITLE": "test", "JCAMP-DX": "5.01", "DATA TYPE": "NMR FID", "ORIGIN": "Nanalysis"}
    labels |= {".OBSERVE FREQUENCY": MHZ * (1 + CARRIER * 1e-6), ".OBSERVE NUCLEUS": "^1H"}
    labels |= {"$SF": MHZ, "NTUPLES": "NMR FID", "SYMBOL": "X, R, I", "VAR_DIM": f"{n}, {n}, {n}"}
    labels |= {"UNITS": "SECONDS, ARBITRARY UNITS, ARBITRARY UNITS", "FACTOR": f"{DWELL}, 1, 1"}
    labels |= {"FIRST": "0, 0, 0", "LAST": f"{(n - 1) * DWELL}, 0, 0"}
    lines = [f"##{name}= {value}" for name, value in (labels | changes).items()]
    for symbol, part in (("R", values.real), ("I", values.imag)):
        lines += ["##PAGE= N=1", f"##DATA TABLE= (X++({symbol}..{symbol})), XYDATA"]
        lines += _jcamp_rows(part, form)
    (folder / "test.dx").write_text("\n".join([*lines, "##END NTUPLES= NMR FID", "##END=\n"]))
    return folder / "test.dx"


def write_jcamp_series(folder, values, times, planned=None, comments="", **changes):
    n = values.shape[-1]
    labels = {"DATA TYPE": "nD NMR FID", "SYMBOL": "T1, T2, R, I", "FACTOR": "1, 1, 1, 1"}
    labels |= {"VAR_DIM": f"{planned or len(values)}, {n}, {n}, {n}", "UNITS": "SECONDS, SECONDS"}
    labels |= {"FIRST": "0, 0, 0, 0", "LAST": f"1, {(n - 1) * DWELL}, 0, 0"}
    path = write_jcamp(folder, values[0], **(labels | changes))
    lines = [path.read_text().partition("##PAGE")[0] + comments]
    for time, trace in zip(times, values, strict=True):
        for symbol, part in (("R", trace.real), ("I", trace.imag)):
            lines += [f"##PAGE= T1={time}", f"##DATA TABLE= (T2++({symbol}..{symbol})), PROFILE"]
            lines += _jcamp_rows(part, "packed")
    path.write_text("\n".join([*lines, "##END NTUPLES= nD NMR FID", "##END=\n"]))
    return path


def write_jmrui(folder, values, **changes):
    rows = np.atleast_2d(values)
    header = {"PointsInDataset": rows.shape[1], "DatasetsInFile": len(rows)}
    header |= {"SamplingInterval": DWELL * 1e3, "BeginTime": "0E0"}
    header |= {"TransmitterFrequency": MHZ * 1e6, "TypeOfNucleus": "1E0"}
    lines = ["jMRUI Data Textfile", "", *(f"{k}: {v}" for k, v in (header | changes).items())]
    lines += ["", "Signal and FFT", "sig(real)\tsig(imag)\tfft(real)\tfft(imag)"]
    for number, row in enumerate(rows, 1):
        lines.append(f"Signal {number} out of {len(rows)} in file")
        lines += [f"{z.real:.5E}\t{z.imag:.5E}\t1E0\t2E0" for z in row]
    (folder / "test.txt").write_text("\n".join(lines) + "\n")
    return folder / "test.txt"


def write_nifti(folder, stored, name="test.nii", version=2, dtype="<c8", **changes):
    """Write `stored`, which is in the file's own order and orientation."""
    image_type = nibabel.Nifti2Image if version == 2 else nibabel.Nifti1Image
    header = image_type.header_class(endianness=dtype[0])
    header.set_data_dtype(dtype)
    image = image_type(stored.astype(dtype), np.eye(4), header)
    image.header["pixdim"][4] = DWELL
    image.header.set_xyzt_units("mm", "sec")
    metadata = {"SpectrometerFrequency": [MHZ], "ResonantNucleus": ["1H"]} | changes
    extension = nibabel.nifti1.Nifti1Extension(44, json.dumps(metadata).encode())
    image.header.extensions.append(extension)
    nibabel.save(image, folder / name)
    return folder / name


def write_voxel(folder, values, **changes):
    return write_nifti(folder, values.conj().reshape(1, 1, 1, -1), **changes)


def write_lcmodel(folder, values, header=f"DELTAT={DWELL}, HZPPPM={MHZ}"):
    numbers = [f"{number:12.5E}" for number in interleaved(values.conj(), float)]
    rows = ["".join(numbers[start : start + 8]) for start in range(0, len(numbers), 8)]
    head = f" $SEQPAR {header}\n $END\n $NMID ID='a/b $END', FMTDAT='(8E12.5)' $END"
    (folder / "test.RAW").write_text("\n".join([head, *rows, ""]))
    return folder / "test.RAW"


def write_simpson(folder, values, **changes):
    header = {"NP": values.shape[-1], "SW": 1 / DWELL, "TYPE": "FID"} | changes
    lines = ["SIMP", *(f"{name}={value}" for name, value in header.items()), "DATA"]
    lines += [f"{z.real} {z.imag}" for z in values.ravel()]
    (folder / "test.fid").write_text("\n".join([*lines, "END\n"]))
    return folder / "test.fid"


def write_npy(folder, values):
    np.save(folder / "test.npy", values)
    return folder / "test.npy"


def write_text(folder, values):
    rows = [f"{i * DWELL:.4f},{z.real},{z.imag}\n" for i, z in enumerate(values)]
    (folder / "test.csv").write_text("time (s),real,imag\n" + "".join(rows))
    return folder / "test.csv"
