"""How a function on batches becomes an operator that every part of PyTorch can follow.

`torch.library` serves the compiler and the exporter, but has no forward mode and no
`torch.func.grad`. An `autograd.Function` has those, so each call goes through one. It passes the
call on to the dispatcher only if something is watching: that costs more than a small batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tensorsg.kernels.transforms import fold, is_transformed, is_watched
from tensorsg.ops.forward_mode import nestable

Grads = Sequence[Tensor | None]
Function = Callable[..., list[Tensor]]
Backward = Callable[[list[Any], list[Tensor], Grads, list[Any]], dict[int, Any]]
"""(arguments, outputs, their gradients, which arguments need one) to gradients by position."""
Forward = Callable[[list[Any], list[Tensor], list[Any]], list[Tensor]]
"""(arguments, outputs, the arguments with a tangent or None for each tensor) to tangents."""

OPERATORS: dict[str, "Operator"] = {}


def _library_operator(name: str, function: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    tags = (torch.Tag.cudagraph_unsafe,)  # it may use the host, so Inductor must not capture it
    made = torch.library.custom_op(f"tensorsg::{name}", function, mutates_args=(), tags=tags)
    made.register_fake(fake)
    return made


def _clone(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)


_separate = _library_operator("separate", _clone, lambda x: x.new_empty(x.shape))
"""The compiler merges equal calls, but forgets that their outputs then share memory, and lets a
backward pass overwrite what the user holds. It does track operators with a single output."""


class Operator:
    """A function of tensors, lists of tensors and constants, which returns a list of tensors.

    Every tensor has the batch axis first, and items are independent: that is the rule for `vmap`.

    Args:
        fake: Gives empty outputs of the right shapes.
        axis: Where the outputs have their batch axis.
    """

    def __init__(self, name: str, function: Function, fake: Function, axis: int) -> None:
        self.name, self.function, self.axis = name, function, axis
        self.op = _library_operator(name, function, fake)
        self.rules: tuple[Backward, Forward] | None = None
        OPERATORS[name] = self

    def differentiate(self, backward: Backward, forward: Forward) -> None:
        self.rules = backward, forward
        self.op.register_autograd(_library_backward, setup_context=partial(_library_save, self))

    def __call__(self, *args: Any) -> list[Tensor]:
        if torch.compiler.is_dynamo_compiling():
            from tensorsg.ops import traced

            return traced.call(self.name, *args)
        tensors: list[Tensor] = []
        call = _Call(self, args, tensors)
        recorded = torch.compiler.is_exporting() or torch.jit.is_tracing()
        if recorded and not any(map(is_transformed, tensors)):
            return self.op(*args)
        try:
            return list(_Direct.apply(call, *tensors))
        except RuntimeError:  # `torch.func` refuses it before it starts
            if call.has_started:
                raise
        return list(_Apply.apply(call, *tensors))


def operator(name: str, fake: Function, axis: int = 0) -> Callable[[Function], Operator]:
    return lambda function: Operator(name, function, fake, axis)


class _Call:
    """An operator with its arguments, less their tensors, which it appends to `tensors`."""

    has_started = False

    def __init__(self, operator: Operator, args: Sequence[Any], tensors: list[Tensor]) -> None:
        self.operator, self.constants = operator, list(args)
        self.places: dict[int, int | slice] = {}
        for k, x in enumerate(args):
            if isinstance(x, Tensor):
                self.constants[k], self.places[k] = None, len(tensors)
                tensors.append(x)
            elif isinstance(x, list) and x and isinstance(x[0], Tensor):
                self.constants[k], self.places[k] = None, slice(len(tensors), len(tensors) + len(x))
                tensors += x
        self.size = len(tensors)

    def arguments(self, flat: Sequence[Any]) -> list[Any]:
        """The arguments, with the first entries of `flat` where the tensors were."""
        args, flat = self.constants.copy(), list(flat)
        for k, place in self.places.items():
            args[k] = flat[place]
        return args

    def backward(self, saved: Sequence[Tensor], grads: Grads, needs: list[Any]) -> list[Any]:
        """A gradient or None for each tensor. `saved` are the tensors, then the outputs."""
        assert self.operator.rules
        found = self.operator.rules[0](
            self.arguments(saved), list(saved[self.size :]), grads, needs
        )
        flat: list[Any] = [None] * self.size
        for k in found.keys() & self.places.keys():
            flat[self.places[k]] = found[k]
        return flat


def _library_save(operator: Operator, ctx: Any, inputs: Any, output: list[Tensor]) -> None:
    tensors: list[Tensor] = []
    ctx.call = _Call(operator, inputs, tensors)
    ctx.save_for_backward(*tensors, *output)
    ctx.set_materialize_grads(False)


def _library_backward(ctx: Any, grads: Grads) -> tuple[Any, ...]:
    call = ctx.call
    found = call.arguments(call.backward(ctx.saved_tensors, grads, list(ctx.needs_input_grad)))
    return tuple(x if k in call.places or x == [] else None for k, x in enumerate(found))


def _run(function: Function, args: list[Any]) -> list[Tensor]:
    try:
        return function(*args)
    except RuntimeError as error:
        if "doesn't have storage" not in str(error):
            raise
        raise NotImplementedError(
            "this derivative does not work with `vectorize=True` or `is_grads_batched=True`; "
            "use `torch.func.jacfwd`, `hessian` or `vmap` instead"
        ) from error


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        call, tensors = inputs[0], inputs[1:]
        operator, args = call.operator, call.arguments(tensors)
        if not is_watched(tensors):
            return tuple(_run(operator.function, args))
        outputs = operator.op(*args)
        return tuple(map(_separate, outputs) if torch.compiler.is_compiling() else outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.call, saved = inputs[0], (*inputs[1:], *output)
        if ctx.call.operator.rules is None:
            return ctx.mark_non_differentiable(*output)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)  # so that unused outputs cost nothing

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Any, ...]:
        needs = ctx.call.arguments(ctx.needs_input_grad[1:])
        return None, *ctx.call.backward(ctx.saved_tensors, grads, needs)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        call, count = ctx.call, len(ctx.saved_tensors)
        given = [x is not None for x in tangents]

        def rule(*tensors: Tensor) -> list[Tensor]:
            rest = iter(tensors[count:])
            along = call.arguments([next(rest) if there else None for there in given])
            outputs = list(tensors[call.size : count])
            return call.operator.rules[1](call.arguments(tensors), outputs, along)

        found = iter(nestable(rule, *ctx.saved_tensors, *(x for x in tangents if x is not None)))
        outputs = ctx.saved_tensors[call.size :]
        return tuple(next(found) if x.is_floating_point() else None for x in outputs)

    @staticmethod
    def vmap(info: Any, dims: Any, call: _Call, *tensors: Tensor) -> tuple[Any, int]:
        folded, axis = fold(tensors, dims[1:], info.batch_size), call.operator.axis
        outputs = _Apply.apply(call, *(x.flatten(0, 1) for x in folded))
        return tuple(x.unflatten(axis, folded[0].shape[:2]) for x in outputs), axis


class _Direct(torch.autograd.Function):
    """`_Apply` outside `torch.func`. With no `setup_context`, torch inspects no signature."""

    backward, jvp = staticmethod(_Apply.backward), staticmethod(_Apply.jvp)

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        inputs[0].has_started = True
        output = _Apply.forward(*inputs)
        _Apply.setup_context(ctx, inputs, output)
        return output
