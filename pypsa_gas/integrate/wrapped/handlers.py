"""The handler of each of PyPSA's methods that `patches` wraps."""

from pypsa_gas.components.stored import frames, record
from pypsa_gas.integrate.wrapped import files, names, solving, spatial, temporal
from pypsa_gas.patches import Handlers

HANDLERS = Handlers(
    has_gas=frames.has_gas,
    before_model=solving.before_model,
    after_model=solving.after_model,
    after_assigning=solving.after_assigning,
    after_solve=solving.after_solve,
    after_failure=record.forget_results,
    after_import=files.after_import,
    rename=names.rename,
    of_network={
        "copy": names.copy,
        "merge": names.merge,
        "slice_network": names.slice_network,
        "set_snapshots": temporal.set_snapshots,
        "export_to_csv_folder": files.export,
        "export_to_excel": files.export_to_excel,
        "export_to_hdf5": files.export,
        "export_to_netcdf": files.export,
    },
    of_optimization={"fix_optimal_capacities": solving.fix_optimal_capacities},
    of_spatial_clustering={"get_clustering_from_busmap": spatial.cluster},
    of_temporal_clustering={
        "get_resample_result": temporal.resample,
        "get_downsample_result": temporal.downsample,
        "get_segment_result": temporal.segment,
        "get_from_snapshot_map_result": temporal.from_snapshot_map,
    },
)
