# A job file holds a command's arguments. Keys are the flags, and a flag overrides its key.
#
#   hanova demo --export data
#   hanova fit --conf conf/flights.yaml
#   hanova evaluate data/test.csv --conf conf/flights.yaml
#
# Relative paths start from the working directory.

input: data/train.csv
model: flights-model
factors: [carrier, dest, month, hour]
response: arr_delay

# These are the defaults, so they could all be left out.
max_order: 2       # main effects and two-way interactions
lambdas: auto      # or cv, or one penalty for each level, such as [1, 5]
cell_lambda: auto  # inf turns the cell step off
engine: auto       # memory, blocks or sql
