"""Sizes of the parts of a domain, from its nodes alone, so that no form has to be compiled."""

import basix
import numpy as np
from dolfinx.mesh import entities_to_geometry


def region_size(domain, selector=None):
    mesh = domain.mesh
    dim = mesh.topology.dim
    cells = domain.cells(selector)
    owned = cells[cells < mesh.topology.index_map(dim).size_local]
    return _size(mesh, dim, mesh.geometry.dofmaps[0][owned])


def boundary_size(domain, selector=None):
    """The length or area of a part of the boundary, or in 1D the number of its ends."""
    return facets_size(domain.mesh, domain.facets(selector))


def facets_size(mesh, facets):
    dim = mesh.topology.dim - 1
    if dim == 0:
        return mesh.comm.allreduce(len(facets))
    return _size(mesh, dim, entities_to_geometry(mesh, dim, facets))


def _size(mesh, dim, nodes):
    shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
    element = basix.create_element(basix.ElementFamily.P, shape, mesh.geometry.cmaps[0].degree)
    points, weights = basix.make_quadrature(shape, 12)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    x = mesh.geometry.x[nodes.reshape(-1, element.dim)]
    tangents = np.einsum("dqn,enx->eqdx", gradients, x)
    scales = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
    return mesh.comm.allreduce(float((scales @ weights).sum()))
