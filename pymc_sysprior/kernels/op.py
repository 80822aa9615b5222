"""The Op that puts a compiled kernel and its adjoint into a PyTensor graph.

A kernel is called as ``forward(*inputs, *outputs)`` and its adjoint as
``adjoint(*inputs, *outputs, *cotangents, *gradients)``, with a gradient for each of the leading
inputs that are differentiable. Every argument arrives as a stack ``(member, row, column)``: batch
axes are flattened into the first axis and trailing core axes into the last. An input that all
members share has one member. Outputs start as NaN and gradients as zero, so a kernel skips a member
for which it has no answer. Overflow becomes NaN, and no gradient passes through a NaN. An output
that nothing uses has a cotangent of zeros.

A kernel whose adjoint must repeat the forward pass may also have
``joint(*inputs, *cotangents, *outputs, *gradients)``, which does both and sets every gradient. The
runner of steps uses it in place of the two, if the kernel has one output and that is just summed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.cache import digest
from pymc_sysprior._compat.callees import MOST_STACKS, KernelCall
from pymc_sysprior._compat.jit import Compiled, IndexTable, Stack
from pymc_sysprior._compat.ops import BatchedOp, register_jax, register_numba

# A core shape. Its first entry may be None, for the one length (time) that is set at run time.
Shape = tuple[int | None, ...]

_call = KernelCall()
_MISMATCH = "The shapes of a system's matrices differ in their batch axes or have changed."


@Compiled
def _full(members: int, rows: int, columns: int, value: float) -> Stack:
    """Like `np.full`, whose loop Numba does not vectorise."""
    stack = np.empty((members, rows, columns))
    flat = stack.ravel()
    for i in range(flat.size):
        flat[i] = value
    return stack


@Compiled
def replace_nonfinite(values: Stack, replacement: float) -> None:
    """Overwrite infinities and NaN."""
    flat = values.ravel()
    for i in range(flat.size):
        flat[i] = flat[i] if abs(flat[i]) < math.inf else replacement


@Compiled
def mask_cotangent(cotangent: Stack, output: Stack) -> Stack:
    """Return a copy of the cotangent that is zero where it or the output is not finite."""
    masked = np.empty(output.shape)
    for m in range(output.shape[0]):
        bar = cotangent[min(m, cotangent.shape[0] - 1)].ravel()
        value, target = output[m].ravel(), masked[m].ravel()
        for i in range(target.size):
            target[i] = bar[i] if (abs(value[i]) < math.inf) & (abs(bar[i]) < math.inf) else 0.0
    return masked


@Compiled
def invoke(address: int, stacks: IndexTable, first: int) -> None:
    """Run the kernel at an address on the stacks that are described from a row on."""
    _call(address, stacks[first:])


@Compiled
def _invoke_once(address: int, stacks: IndexTable) -> None:
    invoke(address, stacks, 0)


class Kernel(NamedTuple):
    """A compiled function of matrices and its adjoint, if it has one.

    The outputs of a ``log_density`` are −inf in place of NaN.
    """

    forward: Compiled
    adjoint: Compiled | None = None
    joint: Compiled | None = None
    log_density: bool = False

    def __call__(self, *inputs: Any, shape: Shape) -> TensorVariable:
        """Apply the kernel to tensors ``(..., rows, columns)``; ``shape`` is the result's core."""
        return self.outputs(*inputs, shapes=[shape])[0]

    def outputs(self, *inputs: Any, shapes: Sequence[Shape]) -> list[TensorVariable]:
        """Apply a kernel that has several results, with these cores."""
        tensors = [pt.as_tensor_variable(x).astype("float64") for x in inputs]
        op = KernelOp(self, tuple(x.type.shape[-2:] for x in tensors), tuple(map(tuple, shapes)))
        return op(*tensors, return_list=True)


class KernelOp(BatchedOp):
    """A kernel, or with ``backward`` its adjoint, over any leading batch axes."""

    __props__ = ("kernel", "input_cores", "output_cores", "backward")

    def __init__(
        self,
        kernel: Kernel,
        input_cores: tuple[Shape, ...],
        output_cores: tuple[Shape, ...],
        backward: bool = False,
    ) -> None:
        self.kernel, self.backward = kernel, backward
        self.input_cores, self.output_cores = input_cores, output_cores
        adjoint_cores = (*input_cores, *output_cores, *output_cores)
        self.n_gradients = kernel.adjoint.n_arguments - len(adjoint_cores) if kernel.adjoint else 0
        self.function = kernel.adjoint if backward and kernel.adjoint else kernel.forward
        self.cores_in = adjoint_cores if backward else input_cores
        self.cores_out = input_cores[: self.n_gradients] if backward else output_cores
        # The position of each cotangent among the inputs, and that of its output.
        count, first = len(output_cores), len(input_cores)
        self.masked = [(first + count + i, first + i) for i in range(count) if backward]
        self.timed = [i for i, core in enumerate(self.cores_in) if core[0] is None]
        self.fill = 0.0 if backward else -math.inf if kernel.log_density else math.nan
        assert max(x.n_arguments for x in kernel[:3] if x) <= MOST_STACKS
        assert self.function.n_arguments == len(self.cores_in) + len(self.cores_out)
        register_numba(KernelOp)

    def __reduce__(self) -> tuple:
        return KernelOp, self._props()

    def __str__(self) -> str:
        return self.function.name

    def make_node(self, *inputs: TensorVariable) -> Apply:
        batch_ndim = max(x.ndim - len(core) for x, core in zip(inputs, self.cores_in, strict=True))
        padded = [
            pt.atleast_Nd(x, n=batch_ndim + len(core))
            for x, core in zip(inputs, self.cores_in, strict=True)
        ]
        batch = []
        for axis in range(batch_ndim):
            lengths = {x.type.shape[axis] for x in padded} - {1}
            if len(lengths - {None}) > 1:
                raise ValueError(_MISMATCH)
            batch.append(max(lengths - {None}, default=None) if lengths else 1)
        outputs = [pt.tensor(dtype="float64", shape=(*batch, *core)) for core in self.cores_out]
        return Apply(self, padded, outputs)

    def _batch_sources(self, node: Apply) -> list[int]:
        """For each batch axis, the position of an input that has its full length."""
        return [
            next((i for i, x in enumerate(node.inputs) if x.type.shape[axis] != 1), 0)
            for axis in range(node.outputs[0].ndim - len(self.cores_out[0]))
        ]

    def result_shapes(self, batch: Sequence[Any], shapes: Sequence[Any]) -> list[tuple]:
        time = shapes[self.timed[0]][len(batch)] if self.timed else None
        return [(*batch, core[0] or time, *core[1:]) for core in self.cores_out]

    def output_shapes(self, node: Apply, input_shapes: Sequence[tuple]) -> list[tuple]:
        batch = [input_shapes[i][axis] for axis, i in enumerate(self._batch_sources(node))]
        return self.result_shapes(batch, input_shapes)

    def check_cores(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """Raise unless inputs have the lengths that the kernel relies on without testing them."""
        ndim = len(shapes[0]) - 2
        time = shapes[self.timed[0]][ndim] if self.timed else None
        for shape, core in zip(shapes, self.cores_in, strict=True):
            if shape[ndim:] != (core[0] or time, *core[1:]):
                raise ValueError(_MISMATCH)

    def evaluate(self, *inputs: Any) -> list[np.ndarray]:
        """Run the kernel on arrays that have equally many batch axes."""
        ndim = inputs[0].ndim - 2
        batch = np.broadcast_shapes(*{x.shape[:ndim] for x in inputs}) if ndim else ()
        shapes = self.result_shapes(batch, [x.shape for x in inputs])
        outputs = [np.full(shape, self.fill) for shape in shapes]
        if outputs[0].size == 0:
            return outputs
        self.check_cores([x.shape for x in inputs])
        stacks = []
        for x in inputs:
            shape = x.shape[ndim:]
            if x.shape[:ndim] != batch and math.prod(x.shape[:ndim]) != 1:
                x = np.broadcast_to(x, batch + shape)
            if not (x.flags.carray and x.dtype == float):
                x = np.array(x, float, order="C")
            stacks.append(x.reshape(-1, shape[0], math.prod(shape[1:])))
        for bar, output in self.masked:
            finite = np.isfinite(stacks[bar]) & np.isfinite(stacks[output])
            stacks[bar] = np.where(finite, stacks[bar], 0.0)
        stacks += [y.reshape(math.prod(batch), y.shape[ndim], -1) for y in outputs]
        rows = np.zeros((MOST_STACKS, 4), np.int64)
        rows[: len(stacks)] = [(x.__array_interface__["data"][0], *x.shape) for x in stacks]
        _invoke_once(self.function.address, rows)
        for y in outputs:
            y[~np.isfinite(y)] = self.fill
        return outputs

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Sequence[list]) -> None:
        for cell, output in zip(storage, self.evaluate(*inputs), strict=True):
            cell[0] = output

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [self.backward or i < self.n_gradients] * len(node.outputs)
            for i in range(len(node.inputs))
        ]

    def _adjoint_op(self) -> "KernelOp":
        return KernelOp(self.kernel, self.input_cores, self.output_cores, backward=True)

    def gradients(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        if self.backward:
            reason = "Statistics have no second derivative; take differences of the gradient."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        given = [
            pt.zeros_like(y) if isinstance(bar.type, DisconnectedType) else bar.astype("float64")
            for y, bar in zip(outputs, cotangents, strict=True)
        ]
        full = self._adjoint_op()(*inputs, *outputs, *given, return_list=True)
        gradients = []
        for x, gradient in zip(inputs, full, strict=False):
            shared = [
                a for a in range(x.ndim - 2) if x.type.shape[a] == 1 != gradient.type.shape[a]
            ]
            gradients.append(gradient.sum(axis=shared, keepdims=True) if shared else gradient)
        return gradients + [DisconnectedType()() for _ in inputs[len(gradients) :]]

    def numba_source(self, node: Apply) -> tuple[str, dict[str, Any], str]:
        """Write `evaluate` for this node's number of axes, as Numba needs."""
        batch = [f"x{i}.shape[{axis}]" for axis, i in enumerate(self._batch_sources(node))]
        ndim, names = len(batch), [f"x{i}" for i in range(len(node.inputs))]
        time = f"x{self.timed[0]}.shape[{ndim}]" if self.timed else None

        def shape(leading: Sequence[str], core: Shape) -> str:
            return f"({', '.join(map(str, [*leading, core[0] or time, *core[1:]]))})"

        def stack(members: str, core: Shape) -> str:
            return shape([members], (core[0], math.prod(n or 1 for n in core[1:])))

        lines = [f"members = {' * '.join(['1', *batch])}"]
        for name, x, core in zip(names, node.inputs, self.cores_in, strict=True):
            own = ["1" if x.type.shape[axis] == 1 else batch[axis] for axis in range(ndim)]
            shared = set(own) <= {"1"}
            full = (
                name if shared or own == batch else f"np.broadcast_to({name}, {shape(batch, core)})"
            )
            target = stack("1" if shared else "members", core)
            stacked = f"np.ascontiguousarray({full}).reshape({target})"
            if x.ndim == 2:
                # Numba's `reshape` calls a general routine, which takes as long as a small kernel.
                stacked = f"np.ascontiguousarray(np.expand_dims({name}, 0))"
            lines += [
                f"if {name}.shape != {shape(own, core)}: raise ValueError({_MISMATCH!r})",
                f"s{name} = {stacked}",
            ]
        lines += [f"sx{bar} = mask(sx{bar}, sx{output})" for bar, output in self.masked]
        results = [f"y{i}" for i in range(len(self.cores_out))]
        pairs = list(zip(results, self.cores_out, strict=True))
        lines += [f"{y} = full(*{stack('members', core)}, fill)" for y, core in pairs]
        lines.append(f"if y0.size: kernel({', '.join([f's{name}' for name in names] + results)})")
        lines += [f"replace({y}, fill)" for y in results]
        shaped = [
            f"{y}[0]" if ndim + len(core) == 2 else f"{y}.reshape({shape(batch, core)})"
            for y, core in pairs
        ]
        lines.append(f"return {', '.join(shaped)}")
        source = "\n    ".join([f"def call({', '.join(names)}):", *lines])

        callees = {"kernel": self.function, "full": _full}
        callees |= {"mask": mask_cotangent, "replace": replace_nonfinite}
        namespace = {name: callee.link() for name, callee in callees.items()}
        key = digest(source, self.fill, [callee.symbol for callee in callees.values()])
        return source, namespace | {"np": np, "fill": self.fill}, key

    def jax_function(self, node: Apply) -> Callable[..., Any]:
        """Return a differentiable JAX function that calls the kernel on the host."""
        import jax

        def on_host(op: KernelOp, *inputs: Any) -> list[Any]:
            if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
                raise TypeError(
                    "Statistics need 64-bit floats under JAX. Set floatX to 'float64', or use "
                    "the Numba or C back end."
                )
            batch = np.broadcast_shapes(*(x.shape[: inputs[0].ndim - 2] for x in inputs))
            shapes = op.result_shapes(batch, [x.shape for x in inputs])
            return jax.pure_callback(
                lambda *arrays: op.evaluate(*map(np.asarray, arrays)),
                [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes],
                *inputs,
                vmap_method="expand_dims",
            )

        def run(*inputs: Any) -> Any:
            outputs = on_host(self, *inputs)
            return outputs[0] if len(outputs) == 1 else outputs

        def forward(*inputs: Any) -> tuple[Any, tuple]:
            outputs = on_host(self, *inputs)
            return outputs[0] if len(outputs) == 1 else outputs, (inputs, outputs)

        def backward(saved: tuple, cotangent: Any) -> tuple:
            inputs, outputs = saved
            given = [cotangent] if len(outputs) == 1 else cotangent
            op = self._adjoint_op()
            full = on_host(op, *inputs, *outputs, *given) if self.n_gradients else []
            gradients = [
                g.sum([a for a in range(x.ndim - 2) if x.shape[a] == 1], keepdims=True)
                for x, g in zip(inputs, full, strict=False)
            ]
            return (*gradients, *[None] * (len(inputs) - len(gradients)))

        if self.backward:
            return run
        differentiable = jax.custom_vjp(run)
        differentiable.defvjp(forward, backward)
        return differentiable


register_jax(KernelOp)
