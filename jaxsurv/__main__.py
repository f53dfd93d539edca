"""`python -m jaxsurv` is the `jaxsurv` command."""

from jaxsurv.cli import main

if __name__ == "__main__":
    main()
