"""What ``make demo`` runs: the paper's composite priors, then US GDP."""

from examples import gdp, paper

if __name__ == "__main__":
    paper.main()
    gdp.main()
