//! Holds `shmq.h` to the Rust source: the C compiler reads the header beside declarations that are
//! made from the Rust types, and refuses any difference.

use std::collections::BTreeSet;
use std::ffi::c_void;
use std::mem::offset_of;
use std::process::Command;

use crate::{consumer, deferred, drafts, failure, producer, queue, shared, submit, values};

const HEADER: &str = include_str!("../../include/shmq.h");
const VERSION_SCRIPT: &str = include_str!("../link/libshmq.map");

/// A type as C spells it.
trait Spelled {
    fn spelling() -> String;
}

macro_rules! spell {
    ($($rust:ty => $c:literal),*) => {$(
        impl Spelled for $rust {
            fn spelling() -> String {
                $c.into()
            }
        }
    )*};
}

spell!(
    () => "void", c_void => "void", std::ffi::c_char => "char", i32 => "int", i64 => "int64_t", u32 => "uint32_t",
    u64 => "uint64_t", usize => "size_t", [u64; 4] => "__typeof__(uint64_t[4])", libc::iovec => "struct iovec",
    shared::SharedHandle => "shmq_t", producer::ProducerHandle => "shmq_producer_t", consumer::ConsumerHandle => "shmq_consumer_t",
    drafts::Field => "shmq_field_t", queue::Settings => "shmq_options_t", consumer::EntryView => "shmq_entry_t",
    f64 => "double", values::TypedField => "shmq_value_t", deferred::Pieces => "shmq_pieces_t",
    submit::Submission => "shmq_record_t"
);

impl<T: Spelled> Spelled for *const T {
    fn spelling() -> String {
        T::spelling() + " const *"
    }
}

impl<T: Spelled> Spelled for *mut T {
    fn spelling() -> String {
        T::spelling() + " *"
    }
}

macro_rules! spell_functions {
    ($(($($argument:ident)*))*) => {$(
        impl<R: Spelled, $($argument: Spelled),*> Spelled for unsafe extern "C" fn($($argument),*) -> R {
            fn spelling() -> String {
                let arguments: &[String] = &[$($argument::spelling()),*];
                let list = if arguments.is_empty() { "void".into() } else { arguments.join(", ") };
                format!("__typeof__({} ({list}))", R::spelling())
            }
        }
    )*};
}

spell_functions!(() (A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E F));

fn spelling_of<T: Spelled>(_: T) -> String {
    T::spelling()
}

/// Each function's name and type. It has a `_` for each argument.
macro_rules! functions {
    ($($module:ident: $($name:ident($($blank:tt)*))*;)*) => {
        [$($((stringify!($name), spelling_of($module::$name as unsafe extern "C" fn($($blank),*) -> _))),*),*]
    };
}

fn functions() -> impl IntoIterator<Item = (&'static str, String)> {
    functions! {
        failure: shmq_last_error() shmq_strerror(_) shmq_version();
        queue: shmq_create(_ _) shmq_remove(_);
        shared: shmq_open(_ _ _) shmq_close(_) shmq_append(_ _ _) shmq_append_wait(_ _ _ _) shmq_appendv(_ _ _)
            shmq_append_batch(_ _ _) shmq_log(_ _ _ _) shmq_log_fields(_ _ _ _ _ _) shmq_flush(_ _) shmq_dropped(_)
            shmq_max_record(_) shmq_enabled(_ _);
        producer: shmq_producer_open(_ _ _) shmq_producer_close(_) shmq_producer_append(_ _ _)
            shmq_producer_append_batch(_ _ _) shmq_producer_log(_ _ _ _ _ _) shmq_producer_flush(_ _)
            shmq_producer_dropped(_) shmq_producer_reserve(_ _ _) shmq_producer_commit(_ _ _) shmq_producer_abandon(_);
        consumer: shmq_consumer_open(_ _) shmq_consumer_close(_) shmq_consumer_wait(_ _) shmq_consumer_take(_ _)
            shmq_consumer_next(_ _) shmq_consumer_ack(_ _) shmq_consumer_values(_ _) shmq_consumer_wait_promptly(_ _);
        deferred: shmq_log_braces(_ _ _ _ _) shmq_log_pieces(_ _ _ _ _);
        shared: shmq_log_values(_ _ _ _ _ _) shmq_close_unless_static(_ _);
        producer: shmq_producer_log_values(_ _ _ _ _ _);
        shared: shmq_open_or_create(_ _ _ _) shmq_follow(_);
        submit: shmq_submit(_ _ _ _ _);
        consumer: shmq_consumer_fd(_) shmq_consumer_wake(_);
    }
}

/// Conditions on a struct's size and on each member's place and type. No member can be left out.
macro_rules! layout {
    ($module:ident::$rust:ident: $($member:ident)*) => {{
        use $module::$rust as Rust;
        // SAFETY: the structs hold integers and raw pointers only.
        let Rust { $($member),* } = unsafe { std::mem::zeroed() };
        let c = Rust::spelling();
        vec![format!("sizeof({c}) == {}", size_of::<Rust>()), $(format!(
            "offsetof({c}, {0}) == {1} && __builtin_types_compatible_p(__typeof__((({c} *)0)->{0}), {2})",
            stringify!($member), offset_of!(Rust, $member), spelling_of($member)
        )),*]
    }};
}

#[test]
fn the_header_has_the_types_and_constants_of_the_source() {
    let conditions = [
        layout!(drafts::Field: key key_len value value_len),
        layout!(values::TypedField: key key_len kind text text_len as_int as_uint as_double),
        layout!(submit::Submission: level message message_len values value_count),
        layout!(deferred::Pieces: pieces count len growth),
        layout!(queue::Settings: size max_record producers mode group flags reserved),
        layout!(consumer::EntryView: kind level lost time_ns message message_len tag tag_len fields field_count pid tid uid),
        vec![
            format!("SHMQ_QUICK_ORDER == {}", queue::QUICK_ORDER),
            format!("SHMQ_TICKET_ORDER == {} && SHMQ_SET_GROUP == {}", queue::TICKET_ORDER, queue::SET_GROUP),
            format!("SHMQ_RECORD == {} && SHMQ_DROPPED == {}", consumer::RECORD, consumer::DROPPED),
            format!("SHMQ_DAMAGED == {}", consumer::DAMAGED),
            format!("SHMQ_TEXT == {} && SHMQ_INT == {} && SHMQ_UINT == {}", values::TEXT, values::INT, values::UINT),
            format!("SHMQ_DOUBLE == {} && SHMQ_BOOL == {}", values::DOUBLE, values::BOOL),
            format!("SHMQ_JSON == {}", values::JSON),
            format!("SHMQ_WILL_RETRY == {} && SHMQ_IGNORE_LEVEL == {}", submit::WILL_RETRY, submit::IGNORE_LEVEL),
        ],
    ];
    let mut source = String::from(HEADER);
    source.extend(functions().into_iter().map(|(name, spelling)| format!("{spelling} {name};\n")));
    source.extend(conditions.concat().iter().map(|condition| format!("_Static_assert({condition}, \"\");\n")));
    let file = tempfile::NamedTempFile::with_suffix(".c").unwrap();
    std::fs::write(&file, source).unwrap();
    let output = Command::new("cc").args(["-fsyntax-only", "-Wall", "-Werror"]).arg(file.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn the_header_the_source_and_the_version_script_have_the_same_functions() {
    let in_c = [
        "shmq_catch_crashes",
        "shmq_keep_loaded",
        "shmq_log_site",
        "shmq_log_termination",
        "shmq_logf",
        "shmq_logf_at",
        "shmq_logf_values",
        "shmq_vlogf",
    ];
    let defined: BTreeSet<_> = functions().into_iter().map(|(name, _)| name).chain(in_c).collect();
    let prototypes = HEADER.lines().filter(|line| line.starts_with(char::is_lowercase) && !line.starts_with("static"));
    let declared: BTreeSet<_> =
        prototypes.filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next()).collect();
    let listed = VERSION_SCRIPT.lines().filter_map(|line| line.trim().strip_suffix(';'));
    let exported: BTreeSet<_> = listed.filter(|name| name.starts_with("shmq_")).collect();
    assert_eq!(declared, defined);
    assert_eq!(exported, defined);
}
