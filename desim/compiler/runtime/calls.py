"""Calls of functions and classes, with Python's rules for binding arguments to parameters."""

from desim.compiler import operators
from desim.compiler.dialect import (
    WORD,
    Unsupported,
    alloca,
    inline,
    no_coverage,
    noinline,
    stack_array,
)
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import (
    MAX_ARGUMENTS,
    BoundMethod,
    Cell,
    Class,
    Code,
    Dict,
    ExceptionObject,
    Flag,
    Function,
    GeneratorFrame,
    List,
    Object,
    Sequence,
)
from desim.compiler.layout.shapes import Kind, Role, Shape, Shapes, name_entry
from desim.compiler.layout.state import VM, host_method
from desim.compiler.layout.values import MISSING, NONE, Value, Values
from desim.compiler.runtime.attributes import get_method, special_method, type_of
from desim.compiler.runtime.declarations import as_list
from desim.compiler.runtime.dicts import entry_at, lookup, new_dict, store
from desim.compiler.runtime.heap import new_object, new_with_items
from desim.compiler.runtime.invoke import PYTHON_NONE, call_host
from desim.compiler.runtime.lists import append, build_list, build_tuple, new_list
from desim.compiler.runtime.primitives import call_indirect, memmove
from desim.compiler.runtime.python_calls import call_python
from desim.compiler.runtime.strings import is_discarded_print, strings_equal
from desim.compiler.runtime.tags import base_of, has_shape, kind_of, tag_bool
from desim.compiler.runtime.unboxing import shape_of

_COMPILE, _FALLBACK, _PREPARE_CLASS, _NESTED_CODE, _UNCALLABLE, _NAME_OF = map(
    host_method, ("compile", "fallback", "prepare_class", "nested_code", "uncallable", "name_of")
)
_INIT, _CALL = map(name_entry, ("__init__", "__call__"))


@inline
def call_inline(callee: Value, arguments: Values, count: int) -> Value:
    if has_shape(callee, Shapes.FUNCTION):
        function = Function(callee)
        if function.min_args <= count <= function.max_args:
            return call_indirect(function.code.entry, function, arguments, count)
    return call_slow(callee, arguments, count, MISSING)


def call(callee: Value, arguments: Values, count: int) -> Value:
    return call_inline(callee, arguments, count)


@inline
def call_positional(callee: Value, arguments: Values, count: int) -> Value:
    """The first argument is the receiver, which may be `MISSING`."""
    callee = unpack_method(callee, arguments)
    skipped = arguments[0] == MISSING
    return call_inline(callee, Values(arguments + WORD * skipped), count - skipped)


@inline
def unpack_method(callee: Value, arguments: Values) -> Value:
    if not arguments[0] and has_shape(callee, Shapes.METHOD):
        callee, arguments[0] = BoundMethod(callee).function, BoundMethod(callee).receiver
    return callee


def call_keywords(callee: Value, keywords: Value, arguments: Values, count: int) -> Value:
    if is_discarded_print(callee, keywords, arguments, count):
        return NONE
    skipped = arguments[0] == MISSING
    if are_in_order(callee, keywords, count - skipped):
        return call_inline(callee, Values(arguments + WORD * skipped), count - skipped)
    return call_slow(callee, Values(arguments + WORD * skipped), count - skipped, keywords)


@inline
def are_in_order(callee: Value, keywords: Value, count: int) -> bool:
    """A speed trick: keywords usually name the next parameters in order, and need no binding."""
    if kind_of(callee) != Kind.FUNCTION:
        return False
    function, names = Function(callee), Sequence(keywords)
    code = function.code
    first = count - names.length
    if not function.min_args <= count <= function.max_args or count > code.positional:
        return False
    for index in range(names.length):
        if Object(code.parameters.items[first + index]).origin != Object(names.items[index]).origin:
            return False
    return first >= code.positional_only


@inline
def call_method(owner: Value, name: int, argument: Value) -> Value:
    callee = get_method(owner, name)
    return call_positional(callee, stack_array(VM.receiver, argument), 2 if argument else 1)


def call_unpacking(callee: Value, args: Value, kwargs: Value) -> Value:
    is_sequence = kind_of(args) in (Kind.TUPLE, Kind.LIST)
    positional = Sequence(args if is_sequence else as_list(args))
    if not kwargs or not Dict(kwargs).count:
        return call_slow(callee, positional.items, positional.length, MISSING)
    arguments, keywords = List(build_list(positional.items, positional.length)), new_list()
    for index in range(Dict(kwargs).used):
        append(keywords, entry_at(Dict(kwargs), index)[1])
        append(arguments, entry_at(Dict(kwargs), index)[2])
    names = build_tuple(keywords.items, keywords.length)
    return call_slow(callee, arguments.items, arguments.length, names)


def merge_keywords(kwargs: Value, more: Value) -> Value:
    if base_of(more) != Kind.DICT:
        raise Unsupported("uses ** on something that is not a dict")
    for index in range(Dict(more).used):
        entry = entry_at(Dict(more), index)
        if entry[1]:
            if kind_of(entry[1]) != Kind.STR or lookup(Dict(kwargs), entry[1]):
                raise Unsupported("gives a keyword twice")
            store(Dict(kwargs), entry[1], entry[2])
    return NONE


@noinline
def call_slow(callee: Value, arguments: Values, count: int, keywords: Value) -> Value:
    """keywords: the names of the last arguments, or `MISSING`."""
    kind = kind_of(callee)
    if kind == Kind.CLASS and Class(callee).factory:
        callee = Class(callee).factory
        kind = kind_of(callee)
    if count >= MAX_ARGUMENTS:
        raise Unsupported("makes a call with too many arguments. Pass a list")
    if kind == Kind.FUNCTION:
        if not keywords and Function(callee).min_args <= count <= Function(callee).max_args:
            return call_indirect(Function(callee).code.entry, callee, arguments, count)
        return bind_and_call(Function(callee), arguments, count, keywords)
    if kind == Kind.METHOD:
        method = BoundMethod(callee)
        return call_with_self(method.function, method.receiver, arguments, count, keywords)
    if kind == Kind.CLASS:
        return construct(Class(callee), arguments, count, keywords)
    if kind == Kind.PY_FUNCTION:
        return call_python(Object(callee).origin, arguments, count, keywords)
    if kind in (Kind.INSTANCE, Kind.PY_VALUE) and special_method(callee, _CALL):
        return call_with_self(special_method(callee, _CALL), callee, arguments, count, keywords)
    culprit = Object(callee).origin if kind == Kind.OPAQUE else type_of(callee)
    return call_host(_UNCALLABLE, culprit, 0)


@inline
def call_with_self(callee: Value, self: Value, args: Values, count: int, keywords: Value) -> Value:
    bound = Values(alloca(MAX_ARGUMENTS))
    bound[0] = self
    for index in range(count):
        bound[index + 1] = args[index]
    if keywords and not are_in_order(callee, keywords, count + 1):
        return call_slow(callee, bound, count + 1, keywords)
    return call_inline(callee, bound, count + 1)


def bind_and_call(function: Function, arguments: Values, count: int, keywords: Value) -> Value:
    code, bound = function.code, Values(alloca(MAX_ARGUMENTS))
    is_variadic = code.flags & Flag.VARIADIC
    total = -1 if is_variadic else bind_arguments(function, arguments, count, keywords, bound)
    if total >= 0:
        return call_indirect(code.entry, function, bound, total)
    if not code.flags & Flag.INTRINSIC:
        raise Unsupported("calls a function with arguments that it does not take")
    return call_slow(fallback_of(function), arguments, count, keywords)


def bind_arguments(
    function: Function, args: Values, count: int, keywords: Value, bound: Values
) -> int:
    """Fill `bound` with an argument for each parameter. Returns their number, or -1."""
    code = function.code
    total = code.parameters.length
    positional = count - Sequence(keywords).length if keywords else count
    has_too_many = positional > code.positional and not code.flags & Flag.VARARGS
    if total + 2 > MAX_ARGUMENTS or has_too_many:
        return -1
    for index in range(total):
        bound[index] = args[index] if index < positional and index < code.positional else MISSING
    extra_keywords = new_dict() if code.flags & Flag.VARKEYWORDS else Dict(0)
    for index in range(positional, count):
        name = Sequence(keywords).items[index - positional]
        position = parameter_named(code, name)
        if position >= 0 and not bound[position]:
            bound[position] = args[index]
        elif position < 0 and extra_keywords:
            store(extra_keywords, name, args[index])
        else:
            return -1
    for index in range(total):
        if not bound[index] and function.min_args <= index < code.positional:
            bound[index] = function.defaults.items[index - function.min_args]
        elif not bound[index]:
            if index >= code.positional and function.keyword_defaults:
                bound[index] = lookup(function.keyword_defaults, code.parameters.items[index])
            if not bound[index]:
                return -1
    if code.flags & Flag.VARARGS:
        more = positional - code.positional if positional > code.positional else 0
        bound[total] = build_tuple(Values(args + WORD * code.positional), more)
        total += 1
    bound[total] = extra_keywords
    return total + (extra_keywords != 0)


@inline
def parameter_named(code: Code, name: Value) -> int:
    for index in range(code.positional_only, code.parameters.length):
        if Object(code.parameters.items[index]).origin == Object(name).origin:
            return index
    for index in range(code.positional_only, code.parameters.length):
        if strings_equal(code.parameters.items[index], name):
            return index
    return -1


@inline
def argument(function: Function, arguments: Values, count: int, index: int) -> Value:
    return arguments[index] if index < count else function.defaults.items[index - function.min_args]


@no_coverage
def fallback_of(function: Function) -> Value:
    if not function.fallback:
        function.fallback = call_host(_FALLBACK, function.origin, 0)
    return function.fallback


@noinline
def call_fallback(function: Function, arguments: Values, count: int) -> Value:
    """Make the call that an intrinsic has declined."""
    while count and not arguments[count - 1]:
        count -= 1
    return call(fallback_of(function), arguments, count)


def compile_and_enter(function: Function, arguments: Values, count: int) -> Value:
    """The stub that is a function's entry point until its first call."""
    call_host(_COMPILE, PYTHON_NONE, function.code)
    return call_indirect(function.code.entry, function, arguments, count)


@inline
def factory_of(callee: Value) -> Value:
    """The function that implements a class such as `range`, if known. Otherwise the callee."""
    has_factory = kind_of(callee) == Kind.CLASS and Class(callee).factory
    return Class(callee).factory if has_factory else callee


def construct(cls: Class, arguments: Values, count: int, keywords: Value) -> Value:
    if not cls.factory and not cls.instances:
        call_host(_PREPARE_CLASS, cls.origin, cls)
    if cls.factory:
        return call_slow(cls.factory, arguments, count, keywords)
    obj = new_object(cls.instances)
    if cls.instances.role == Role.EXCEPTION:
        positional = count - Sequence(keywords).length if keywords else count
        ExceptionObject(obj).args = build_tuple(arguments, positional)
    initializer = special_method(obj, _INIT)
    if initializer:
        if call_with_self(initializer, obj, arguments, count, keywords) != NONE:
            raise Unsupported("has an __init__ that returns something")
    elif count:
        raise Unsupported("gives arguments to a class that takes none")
    return obj


@intrinsic(object.__new__)
def object_new(cls: Value) -> Value:
    if kind_of(cls) != Kind.CLASS:
        return MISSING
    shape = shape_of(Object(cls).origin, PYTHON_NONE)
    return new_object(shape) if shape.base == Kind.INSTANCE else MISSING


@intrinsic(tuple.__new__)
def tuple_new(cls: Value, items: Value) -> Value:
    if kind_of(cls) != Kind.CLASS or kind_of(items) not in (Kind.TUPLE, Kind.LIST):
        return MISSING
    shape = shape_of(Object(cls).origin, PYTHON_NONE)
    if shape.base != Kind.TUPLE:
        return MISSING
    obj = new_with_items(shape, Sequence(items).length)
    memmove(obj.items, Sequence(items).items, WORD * obj.length)
    return obj


@intrinsic(object.__init__)
def object_init(self: Value) -> Value:
    return NONE


@intrinsic(callable)
def is_callable(value: Value) -> Value:
    if kind_of(value) >= Kind.PY_VALUE:
        return MISSING
    is_function = kind_of(value) in (Kind.FUNCTION, Kind.PY_FUNCTION, Kind.METHOD, Kind.CLASS)
    has_call = kind_of(value) == Kind.INSTANCE and special_method(value, _CALL) != 0
    return tag_bool(is_function or has_call)


@intrinsic()
def name_of(function: Value) -> Value:
    """The `__name__` of a function or a generator."""
    if kind_of(function) == Kind.GENERATOR:
        function = GeneratorFrame(function).function
    if not function:
        raise Unsupported("reads the name of a process that had ended before this run")
    origin = Object(function).origin
    return call_host(_NAME_OF, origin if origin else PYTHON_NONE, function)


@no_coverage
def new_function(template: Value, parent: Function) -> Value:
    """template: a code object among the parent's constants, which keeps its `Code` in a cell."""
    cell = Cell(template)
    if not cell.value:
        cell.value = call_host(_NESTED_CODE, cell.origin, parent.code)
    return function_from_code(Code(cell.value))


def function_from_code(code: Code) -> Function:
    obj = Function(new_object(Shapes.FUNCTION))
    obj.code, obj.min_args = code, code.positional
    is_starred = code.flags & (Flag.VARARGS | Flag.VARKEYWORDS)
    is_simple = not is_starred and code.parameters.length == code.positional
    max_args = code.positional if is_simple else -1
    obj.max_args = MAX_ARGUMENTS if code.flags & Flag.VARIADIC else max_args
    return obj


def with_defaults(function: Function, defaults: Sequence) -> Value:
    function.defaults, function.min_args = defaults, function.code.positional - defaults.length
    return function


@inline
def with_keyword_defaults(function: Function, defaults: Dict) -> Value:
    function.keyword_defaults = defaults
    return function


@inline
def with_closure(function: Function, cells: Sequence) -> Value:
    function.closure = cells
    return function


@inline
def free_cell(function: Function, index: int) -> Value:
    return function.closure.items[index]


@inline
def constants_of(function: Function) -> Sequence:
    return function.code.constants


@inline
def globals_of(function: Function) -> Shape:
    return function.code.globals


@inline
def enter_call() -> None:
    """Guard against unbounded recursion. `depth` counts the calls that Python would still allow."""
    VM.depth -= 1
    if VM.depth < 0:
        raise Unsupported("nests its calls too deeply")


@inline
def leave_call() -> None:
    VM.depth += 1


@intrinsic(operators.call_with)
def call_partial(function: Value, first: Value, args: Value, names: Value, values: Value) -> Value:
    if Sequence(first).length + Sequence(args).length + Sequence(values).length >= MAX_ARGUMENTS:
        return MISSING
    bound = Values(alloca(MAX_ARGUMENTS))
    count = copy_items(bound, 0, Sequence(first))
    count = copy_items(bound, copy_items(bound, count, Sequence(args)), Sequence(values))
    if Sequence(names).length and not are_in_order(function, names, count):
        return call_slow(function, bound, count, names)
    return call_inline(function, bound, count)


@inline
def copy_items(target: Values, count: int, source: Sequence) -> int:
    for index in range(source.length):
        target[count + index] = source.items[index]
    return count + source.length
