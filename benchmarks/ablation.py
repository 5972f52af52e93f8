"""`formulas.py` with the networks switched off, and the rest of the estimator as it is."""

from unittest import mock

import formulas

from symanntex_keras.discovery.networks.proposals import Proposals, Proposer


def without_networks(entry, seed, options):
    with mock.patch.object(Proposer, "propose", return_value=Proposals([], settled=False)):
        return formulas.judge(entry, seed, options)


if __name__ == "__main__":
    formulas.run(without_networks, formulas.arguments(__doc__))
