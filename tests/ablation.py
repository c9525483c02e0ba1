"""Kernels whose warm-up lacks one of its usual adapters, or has another."""

import dataclasses

import manychains as mc
from manychains.adaptation.recipes import WithAdapters, for_chains


def edited(edit):
    """`edit` gets the list of the usual adapters."""

    def recipe(*given):
        usual = for_chains(*given)
        return usual._replace(adapters=edit(usual.adapters))

    return WithAdapters(mc.hmc(), recipe=recipe)


def without(kind):
    return edited(lambda adapters: [x for x in adapters if not isinstance(x, kind)])


def with_other(kind, /, **fields):
    def change(adapter):
        return dataclasses.replace(adapter, **fields) if isinstance(adapter, kind) else adapter

    return edited(lambda adapters: list(map(change, adapters)))
