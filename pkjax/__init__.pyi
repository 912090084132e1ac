# To make a name public as `pk.name`, add its line here. `as` marks it as exported.

from pkjax import bench as bench
from pkjax import components as components
from pkjax import datasets as datasets
from pkjax import generative as generative
from pkjax import kernels as kernels
from pkjax import numpyro as numpyro
from pkjax import posterior as posterior
from pkjax import priors as priors
from pkjax import random as random
from pkjax import sklearn as sklearn
from pkjax.components import Categorical as Categorical
from pkjax.components import Custom as Custom
from pkjax.components import LinearRegression as LinearRegression
from pkjax.components import MultivariateNormal as MultivariateNormal
from pkjax.components import Normal as Normal
from pkjax.components import NormalKnownVariance as NormalKnownVariance
from pkjax.components import Poisson as Poisson
from pkjax.components import Product as Product
from pkjax.data.io.frame import read_table as read_table
from pkjax.fitting import calibrate as calibrate
from pkjax.fitting import fit as fit
from pkjax.fitting import fit_hyperparameters as fit_hyperparameters
from pkjax.fitting import fit_many as fit_many
from pkjax.fitting.evidence.estimate import Evidence as Evidence
from pkjax.fitting.evidence.estimate import evidence as evidence
from pkjax.fitting.species.answers import Species as Species
from pkjax.fitting.species.answers import species as species
from pkjax.generative import prior_num_clusters as prior_num_clusters
from pkjax.generative import simulate as simulate
from pkjax.model import Mixture as Mixture
from pkjax.posterior import Posterior as Posterior
from pkjax.posterior import load as load
from pkjax.posterior.labels import partition as partition
from pkjax.posterior.labels import similarity as similarity
from pkjax.priors import DirichletProcess as DirichletProcess
from pkjax.priors import FiniteMixture as FiniteMixture
from pkjax.priors import Hierarchical as Hierarchical
from pkjax.priors import LogBeta as LogBeta
from pkjax.priors import NormalizedGeneralizedGamma as NormalizedGeneralizedGamma
from pkjax.priors import NormalizedStable as NormalizedStable
from pkjax.priors import PitmanYor as PitmanYor
from pkjax.priors import StablePK as StablePK
from pkjax.run.sample import sample as sample

__version__: str
