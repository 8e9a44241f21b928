"""The sizes at which the way of computing changes, in distinct rows unless said.

Each is read when it is needed, so a test can lower it and send small data down the
route of large data. None depends on the machine, so neither does any result.
"""

# K is used as it is: it fits in 150 MB, and a factor as accurate would be no faster.
EXACT_UP_TO = 6_000
# A factor is tried first, and K is the fallback. At this size K's triangle takes
# 0.8 GB in single precision, and each hundred products with it take about a second.
FALLBACK_UP_TO = 20_000
# Past a rank of this share of the distinct rows, the fallback is the cheaper.
FACTOR_SHARE = 0.25
# The most for which K can be asked for. It is then computed anew for every product.
EXACT_LIMIT = 50_000
# One pass over K, to measure the chosen weights, costs no more than the rest of a fit.
TRUE_PRODUCT_UP_TO = 30_000

# In a bootstrap, where time matters more than the last digits, a factor wins from here.
ROUGH_FROM = 700
# From here, unless `approx` says otherwise, whatever a few hundred exact columns leave
# of K is held in single precision. Below, products are too quick for that to matter.
SINGLE_TILES_FROM = 3_000
# What so many pivots leave of K can lose nine digits, and keep the strict tolerance.
DOUBLE_RANK = 320
# From here memory is the limit, so a factor is single precision after its first panel,
# and so are the components.
SINGLE_PANELS_FROM = 20_001
# From here a panel costs so much that it pays to choose its pivots with care.
CAREFUL_PIVOTS_FROM = 6_001

# In entries of a group's features. So few stay in the cache, where the interpreter sets
# the solver's pace, and single precision would gain nothing.
SMALL_FEATURES_UP_TO = 2**18
# In features. Past this, a penalised problem's Hessian starts with half as many rows.
WHOLE_HESSIAN_UP_TO = 1024

# In rows, distinct or not. By default every r is tried up to here, as in the paper.
PLAIN_SEARCH_UP_TO = 20_000
