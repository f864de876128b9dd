"""`python -m jaxis`: the paper's seven contracts, priced five ways."""

from jaxis.demo.table import main

if __name__ == "__main__":
    main()
