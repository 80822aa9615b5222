"""What ``make demo`` runs: the paper's composite priors, US GDP, and Andrle and Benes's prior."""

from examples import andrle_benes, gdp, paper

if __name__ == "__main__":
    paper.main()
    gdp.main()
    andrle_benes.main()
