# The drills write this file anew for each release. A login that mixed two would show two numbers.
keys:
  first: { env: { FIRST: 1 } }
  last: { env: { LAST: 1 }, path: [/edition/1] }
