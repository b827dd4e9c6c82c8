"""Writers of instrument files, from the formats' specifications. Each takes a path, frames and angles in degrees."""

import json
import math
import struct
from functools import partial

import fabio
import h5py
import mrcfile
import numpy as np
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

OLE_SECTOR_BYTES, OLE_MINI_SECTOR_BYTES = 4096, 64
OLE_FAT_SECTOR, OLE_END_OF_CHAIN, OLE_UNUSED = 2**32 - 3, 2**32 - 2, 2**32 - 1
OLE_STORAGE, OLE_STREAM, OLE_ROOT = 1, 2, 5


def write_dm(path, frames, degrees, version, tilt_source="list", byte_order="<"):
    count_format = "Q" if version == 4 else "I"

    def encode_value(value):
        if isinstance(value, str):
            value = np.array([ord(character) for character in value], "u2")
        if isinstance(value, np.ndarray):
            type_fields, data = (20, 4, value.size), value.astype(f"{byte_order}u2").tobytes()
        elif isinstance(value, tuple):
            type_fields, data = (15, 0, 2, 0, 2, 0, 7), struct.pack(f"{byte_order}hd", *value)
        elif isinstance(value, int):
            type_fields, data = (5,), struct.pack(f"{byte_order}I", value)
        else:
            type_fields, data = (7,), struct.pack(f"{byte_order}d", value)
        return b"%%%%" + struct.pack(f">{1 + len(type_fields)}{count_format}", len(type_fields), *type_fields) + data

    def encode_group(members):
        encoded = struct.pack(f">BB{count_format}", 0, 1, len(members))
        for name, value in sorted(members.items()) if isinstance(members, dict) else [("", item) for item in members]:
            is_group = isinstance(value, dict | list)
            body = encode_group(value) if is_group else encode_value(value)
            encoded += struct.pack(">BH", 20 if is_group else 21, len(name)) + name.encode()
            encoded += struct.pack(">Q", len(body)) * (version == 4) + body
        return encoded

    pixels = frames if len(frames) > 1 else frames[0]
    axes = [{"Scale": 0.002, "Origin": 0.0, "Units": "µm"}] * 2
    tags = {"Microscope Info": {"Stage Position": {"Stage Alpha": float(degrees[-1])}}, "Point": (3, 2.5)}
    if tilt_source == "list":
        tilts = {str(index): float(angle) for index, angle in enumerate(degrees)}
        tags["Meta Data"] = {"Dimension info": {"2": {"Label": "Tilt angle (deg)", "Data": tilts}}}
    elif tilt_source == "axis":
        axes.append({"Scale": float(degrees[1]), "Origin": 0.0, "Units": "deg"})
    else:
        limits = {"Minimum tilt angle": degrees[0], "Maximum tilt angle": degrees[-1], "Tilt angle step": degrees[1]}
        setup = {f"{name} (deg)": float(angle) for name, angle in limits.items()}
        tags["Tomography"] = {"Tomography setup": {"Tilt angles": setup}}
    image = {"Data": pixels, "DataType": 10, "Dimensions": [*pixels.shape[::-1]], "Calibrations": {"Dimension": axes}}
    thumbnail = {"Data": np.zeros(8), "DataType": 23, "Dimensions": [2, 2]}
    body = encode_group({"ImageList": [{"ImageData": thumbnail}, {"ImageData": image, "ImageTags": tags}]})
    path.write_bytes(struct.pack(f">I{count_format}I", version, len(body), byte_order == "<") + body + bytes(8))


def write_ser(path, frames, degrees, planned_count=None, version=0x0220):
    frame_count, height, width = frames.shape
    planned_count, offset_format = planned_count or frame_count, "Q" if version == 0x0220 else "I"
    header_format = f"<3H4I{offset_format}I"
    dimension = struct.pack("<I2d2I6sI", planned_count, 0, 1, 0, 6, b"Number", 0)
    table_offset = struct.calcsize(header_format) + len(dimension)
    header_fields = 0x4949, 0x0197, version, 0x4122, 0x4152, planned_count, frame_count, table_offset, 1
    image_header = struct.pack("<2dI2dIH2I", 0, 2e-9, 0, 0, 2e-9, 0, 2, width, height)
    elements = [image_header + frame[::-1].astype("<u2").tobytes() + struct.pack("<2I", 0x4152, 0) for frame in frames]
    table_format = f"<{2 * planned_count}{offset_format}"
    offsets = table_offset + struct.calcsize(table_format) + len(elements[0]) * np.arange(planned_count)
    table = struct.pack(table_format, *offsets, *(offsets + len(elements[0]) - 8))
    path.write_bytes(struct.pack(header_format, *header_fields) + dimension + table + b"".join(elements))
    entry = f"<Data><Label>Stage A</Label><Value>{degrees[0]:.2f}</Value><Unit>deg</Unit></Data>"
    path.with_suffix(".emi").write_bytes(b"JK\0\2" + f"<ObjectInfo>{entry}</ObjectInfo>".encode())


def encode_ole_directory(entries):
    """Encode {path: (entry type, first sector, size)}, with the children of each storage as a linked list."""
    paths, directory = list(entries), b""
    for index, (path, (entry_type, first_sector, size)) in enumerate(entries.items()):
        parent, _, name = path.rpartition("/")
        siblings = [i for i, other in enumerate(paths) if i > index and other.rpartition("/")[0] == parent and path]
        children = [i for i, other in enumerate(paths) if i and other.rpartition("/")[0] == path]
        label = (name or "Root Entry").encode("utf-16-le") + bytes(2)
        links = OLE_UNUSED, [*siblings, OLE_UNUSED][0], [*children, OLE_UNUSED][0]
        directory += struct.pack("<64sH2B3I36xIQ", label, len(label), entry_type, 1, *links, first_sector, size)
    return directory


def write_ole(path, streams):
    """Write an OLE container. Every other long stream has its sectors reversed, so that readers must use the FAT."""
    sectors, fat, mini_stream, mini_fat = [], [], b"", []

    def allocate(data, reverse=False):
        """Append `data` as a chain of sectors, and return the index of its first sector."""
        chunks = [data[start : start + OLE_SECTOR_BYTES] for start in range(0, len(data), OLE_SECTOR_BYTES)]
        first, last = len(sectors), len(sectors) + len(chunks) - 1
        sectors.extend(chunks[::-1] if reverse else chunks)
        fat.extend(
            [OLE_END_OF_CHAIN, *range(first, last)] if reverse else [*range(first + 1, last + 1), OLE_END_OF_CHAIN]
        )
        return last if reverse else first

    entries = {"": None}  # the root must be the first entry
    for index, (name, data) in enumerate(streams.items()):
        entries.setdefault(name.partition("/")[0], (OLE_STORAGE, 0, 0))
        if len(data) >= OLE_SECTOR_BYTES:
            entries[name] = OLE_STREAM, allocate(data, reverse=index % 2), len(data)
        else:
            entries[name] = OLE_STREAM, len(mini_fat), len(data)
            mini_stream += data + bytes(-len(data) % OLE_MINI_SECTOR_BYTES)
            mini_fat += [*range(len(mini_fat) + 1, len(mini_stream) // OLE_MINI_SECTOR_BYTES), OLE_END_OF_CHAIN]
    entries[""] = OLE_ROOT, allocate(mini_stream), len(mini_stream)
    directory = encode_ole_directory(entries)
    mini_fat_sector, directory_sector = allocate(np.array(mini_fat, "<u4").tobytes()), allocate(directory)
    fat_sectors = range(len(fat), len(fat) + math.ceil(len(fat) / 1023))  # the header can list 109 of these
    fat += [OLE_FAT_SECTOR] * len(fat_sectors)
    sectors.append(np.array(fat + [OLE_UNUSED] * (-len(fat) % 1024), "<u4").tobytes())
    fields = math.ceil(len(directory) / OLE_SECTOR_BYTES), len(fat_sectors), directory_sector, 0, OLE_SECTOR_BYTES
    fields += (mini_fat_sector, 1, OLE_END_OF_CHAIN, 0, *fat_sectors, *[OLE_UNUSED] * (109 - len(fat_sectors)))
    header = struct.pack("<8s16x5H6x118I", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 4, 0xFFFE, 12, 6, *fields)
    path.write_bytes(b"".join(sector.ljust(OLE_SECTOR_BYTES, b"\0") for sector in (header, *sectors)))


def write_txrm(path, frames, degrees, extra_streams=()):
    sizes = dict(zip(("NoOfImages", "ImageHeight", "ImageWidth"), frames.shape, strict=True))
    info = {name: np.uint32(value) for name, value in (sizes | {"ImagesTaken": len(frames), "DataType": 5}).items()}
    info |= {"Angles": np.float32([*degrees, 0, 0]), "PixelSize": np.float32(0.002)}
    streams = {f"ImageInfo/{name}": value for name, value in info.items()} | dict(extra_streams)
    streams |= {f"ImageData{index // 100 + 1}/Image{index + 1}": frame for index, frame in enumerate(frames)}
    write_ole(path, {name: value.tobytes() for name, value in streams.items()})


def write_edf(path, frames, degrees):
    headers = [
        {"motor_mne": "sx srot tilt", "motor_pos": f"{index / 9} {angle} 0.1"} for index, angle in enumerate(degrees)
    ]
    image = fabio.edfimage.EdfImage(frames[0], headers[0])
    for frame, header in zip(frames[1:], headers[1:], strict=True):
        image.append_frame(data=frame, header=header)
    image.write(str(path))


def write_velox(path, frames, degrees, detector="HAADF"):
    result = {"Detector": detector, "PixelSize": {"width": "2e-09", "height": "2e-09"}, "PixelUnitX": "m"}
    records = [{"BinaryResult": result, "Stage": {"AlphaTilt": str(angle)}} for angle in np.deg2rad(degrees)]
    group = f"Data/Image/{detector.encode().hex()}"
    with h5py.File(path, "a") as file:
        file.pop(group, None)
        file.create_dataset(f"{group}/Data", data=np.moveaxis(frames, 0, 2), chunks=(*frames.shape[1:], 1))
        file[f"{group}/Metadata"] = np.array(list(map(json.dumps, records)), "S600")[:, None].view("u1").T


def write_matlab(path, frames, degrees, in_structure=False, **options):
    variables = {"theta": degrees, "stack": np.moveaxis(frames, 0, 2).squeeze()}
    unrelated = {"title": "oak", "cells": np.array([1.5, "a", np.array([1j])], object)}
    scipy.io.savemat(path, {"scan": variables | unrelated} if in_structure else variables, **options)


def write_matlab_hdf5(path, frames, degrees):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["stack"], file["theta"] = frames.transpose(0, 2, 1), degrees[:, None]
        file["stack"].attrs["MATLAB_class"], file["theta"].attrs["MATLAB_class"] = b"uint16", b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_fei_mrc(path, frames, degrees):
    """Write FEI's layout from before MRC2014: 32 floats for each view, with the tilt at 0 and the pixel size at 11."""
    records = np.zeros((len(frames), 32), "<f4")
    records[:, 0], records[:, 11] = degrees, 2e-9
    header = struct.pack("<4i76xi32x2h", *frames.shape[::-1], 6, records.nbytes, 0, 32).ljust(1024, b"\0")
    path.write_bytes(header + records.tobytes() + frames.astype("<u2").tobytes())


def write_data_exchange(path, frames, degrees):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=frames, chunks=(1, *frames.shape[1:]))
        file["exchange/theta"] = degrees


def write_view_groups(path, frames, degrees):
    with h5py.File(path, "w") as file:
        for index, frame in enumerate(frames):
            file[f"view{index}/image"], file[f"view{index}/angle"] = frame, degrees[index]


def write_zarr_group(path, frames, degrees):
    group = zarr.open_group(path, mode="w")
    group.create_array("images", data=frames, chunks=(2, *frames.shape[1:]))
    group.create_array("rotation", data=degrees, attributes={"units": "deg"})


def write_tiff(path, frames, degrees, **options):
    tifffile.imwrite(path, frames, photometric="minisblack", **options)


def write_fits(path, frames, degrees):
    fits.writeto(path, frames, fits.Header({"ANGLE": degrees[0]}), overwrite=True)


WRITERS = {  # by suffix
    "dm3": partial(write_dm, version=3),
    "dm4": partial(write_dm, version=4),
    "ser": write_ser,
    "txrm": write_txrm,
    "xrm": write_txrm,
    "edf": write_edf,
    "emd": write_velox,
    "mat": write_matlab,
    "packed.mat": partial(write_matlab, do_compression=True),
    "struct.mat": partial(write_matlab, in_structure=True),
    "73.mat": write_matlab_hdf5,
    "zarr": write_zarr_group,
    "fei.mrc": write_fei_mrc,
    "h5": write_data_exchange,
    "groups.h5": write_view_groups,
    "tif": write_tiff,
    "lzw.tif": partial(write_tiff, compression="lzw", rowsperstrip=4),
    "fits": write_fits,
    "stack.npy": lambda path, frames, degrees: np.save(path, frames),
    # These write only the first frame.
    "png": lambda path, frames, degrees: Image.fromarray(frames[0]).save(path),
    "npy": lambda path, frames, degrees: np.save(path, frames[0]),
    "mrc": lambda path, frames, degrees: mrcfile.write(path, frames[0], overwrite=True),
}
