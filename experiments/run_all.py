"""Redraw every figure."""

import beyond_the_paper
import figures
import gradient_estimators
import known_results
import large_n
import model_cost
import paper_figures
import printed_results
import published_models
import server_order

EXPERIMENTS = (
    paper_figures,
    server_order,
    large_n,
    model_cost,
    beyond_the_paper,
    gradient_estimators,
    known_results,
    published_models,
    printed_results,
)

if __name__ == "__main__":
    figures.main(*(experiment.run for experiment in EXPERIMENTS))
