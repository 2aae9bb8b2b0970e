"""What every structure must keep to. A new one gets an entry in STRUCTURES and in ANSWERS."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mme
from mme.relationship.genomic.blending import Recipe
from mme.relationship.genomic.markers import AnimalRoot, Markers
from mme.relationship.genomic.single_step import SingleStep
from mme.relationship.pedigree.groups import GeneticGroups
from mme.relationship.structure import Additive, ByPrecision, GivenInverse, Independent, Structure

GENOTYPED = 30


def additive(population):
    return mme.Pedigree(population.pedigree)._structure()


def markers(population):
    genotypes = population.genotypes
    return Markers(genotypes, genotypes.frequencies(np.ones(GENOTYPED, bool))[1])


def single_step(population):
    genotyped = population.genotypes.ids.to_numpy() - 1
    return SingleStep(additive(population), genotyped, markers(population), Recipe())


STRUCTURES = {
    "independent": lambda population: Independent(5),
    "additive": additive,
    "given": lambda population: GivenInverse(sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(6, 6)), "K"),
    "single step": single_step,
    "markers": markers,
    "animal root": lambda population: AnimalRoot(markers(population)),
}
BY_PRECISION = {"precision", "sparse_precision"}
OF_PEDIGREE = BY_PRECISION | {"pedigree", "offspring", "has_approximate_errors"}
ANSWERS = {
    "independent": BY_PRECISION | {"is_independent", "has_approximate_errors"},
    "additive": OF_PEDIGREE | {"pedigree_alone"},
    "given": BY_PRECISION | {"is_given"},
    "single step": OF_PEDIGREE | {"genotyped_part", "markers", "dense_order"},
    "markers": {"root", "markers", "has_approximate_errors"},
    "animal root": {"root", "markers", "has_approximate_errors"},
}
QUESTIONS = set().union(*ANSWERS.values(), {"parameters"})


def answered_yes(structure):
    return {question for question in QUESTIONS if getattr(structure, question)}


@pytest.fixture(scope="module")
def population():
    return mme.simulate(200, markers=120, genotyped=GENOTYPED)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_structure_says_what_it_is(population, name):
    assert answered_yes(STRUCTURES[name](population)) == ANSWERS[name]


@pytest.mark.parametrize("name", STRUCTURES)
def test_all_members_are_of_one_matrix(population, name):
    structure = STRUCTURES[name](population)
    identity = np.eye(structure.size)
    k = structure.times(identity)
    root = structure.root_times(np.eye(structure.draws))
    assert_allclose(root @ root.T, k, atol=1e-9)
    assert_allclose(structure.diagonal, np.diag(k), atol=1e-9)
    if structure.precision:
        assert_allclose(structure.precision.inverse_times(k), identity, atol=1e-9)
        assert_allclose(structure.logdet, np.linalg.slogdet(k)[1], atol=1e-9)
    if structure.sparse_precision:
        assert_allclose(structure.sparse_precision.inverse @ k, identity, atol=1e-9)


def test_a_new_structure_is_taken_for_nothing_else():
    class Doubled(ByPrecision):
        size = 1
        logdet = np.log(2)
        diagonal = np.array([2.0])
        inverse_diagonal = np.array([0.5])

        def times(self, values):
            return 2 * values

        def inverse_times(self, values):
            return values / 2

        def root_times(self, values):
            return np.sqrt(2) * values

    assert answered_yes(Doubled()) == {"precision"}


def test_a_group_is_known_for_a_parent_beside_an_inbred_sire():
    """This sire's inbreeding takes more off his son's Mendelian variance than a maternal grandsire would."""
    sire = np.array([-1, 0], np.int32)
    animals = Additive.of(sire, np.array([-1, -1], np.int32), np.array([0.5, 0.0]), share=0.25)
    groups = GeneticGroups(("G",), sire, np.array([-1, -2], np.int32), 0.25)
    assert not animals.has_group_parents
    assert groups.as_random(animals).has_group_parents


def class_names(base):
    return {base.__name__}.union(*map(class_names, base.__subclasses__()))


def test_only_relationship_asks_for_a_structures_class():
    names = class_names(Structure) | {"DividedAdditive", "Dense", "Apy"}
    package = Path(mme.__file__).parent
    asking = []
    for path in package.rglob("*.py"):
        if path.is_relative_to(package / "relationship"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Call) or getattr(node.func, "id", None) not in ("isinstance", "issubclass"):
                continue
            asked = {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node.args[1])}
            if asked & names:
                asking.append(f"{path.relative_to(package)}:{node.lineno}")
    assert not asking
