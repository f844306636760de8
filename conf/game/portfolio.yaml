# Team 1 picks a long-only portfolio, team 2 the errors in its mean and covariance.
_target_: dmdtorch.io.load_portfolio
mean_error: 0.2 # in the unit of the returns; a number, or one for each asset
covariance_error: 0.2 # a share of the product of two assets' standard deviations
risk_aversion: 1.0
agents: null # 4
seed: ${seed}
# Generated returns, or a table with a row for each period:
file: null
kind: null # returns or prices; by default, told from the numbers
columns: null # the assets to keep, as in [AAPL,XOM]
jumps: null # keep or drop the periods in which a price jumps as in a split
encoding: null
decimal: null
sheet: null
table: null # which of several tables, from 1, or an array's name
header: null # whether the first row is names
labels: null # whether the first column names the periods
comments: null # whether lines that start with # or % are comments
missing: null # drop takes the complete rows; keep takes codes such as -999 as numbers
