"""A quick tour: the paper's tone and iris examples, and their figures. `--study` adds wine."""

from experiments import common
from experiments.paper import iris, tone, wine

args = common.parser(__doc__, study=True).parse_args()
print("The paper's examples. Each new model compiles for a few seconds.\n", flush=True)
tone.main(args.out)
iris.main(args.out, args.seeds)
if args.seeds > 1:
    wine.main(args.out, args.seeds)
else:
    print("For its wine example, run this again as experiments.wine.")
