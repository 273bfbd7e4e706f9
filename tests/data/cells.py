"""Small .h5ad files."""

import warnings

import pandas as pd


def write_cells(path, obs, obsm, x=None):
    import anndata

    # Not every anndata writes the strings of pandas 3.
    with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", False):
        table = pd.DataFrame(obs).rename(index="cell{}".format)
        for name, column in table.select_dtypes("category").items():
            if pd.api.types.is_string_dtype(column.cat.categories):
                table[name] = column.cat.set_categories(column.cat.categories.astype(object))
        genes = None if x is None else pd.DataFrame(index=[f"gene{i}" for i in range(x.shape[1])])
        obsm = {
            key: pd.DataFrame(each.to_dict("list"), table.index) if hasattr(each, "columns") else each
            for key, each in obsm.items()
        }
        anndata.AnnData(x, table, genes, obsm=obsm).write_h5ad(path)
    return path
