"""From a formula and a table to a design matrix.

1. `parsing` splits the formula into a response and terms. A term is a product of factors, and a
   factor is a column or a piece of Python code, such as log(x).
2. `expressions` resolves each name in that code to a column, a function or a caller's variable.
3. `factors` evaluates each factor on the table.
4. `design` chooses the rows to fit, and learns levels, means and knots from them.
5. `encoding` keeps what was learnt, and makes the columns of X, for the fit and for new rows.

`streamed` does steps 3 and 4 for a working copy on disk, and `lazy` for a Dask frame. `indicators`
has what is special to `i()`. Only `formulaic_compat` imports formulaic.
"""
