//! The inside of `shmq_core::log!`. It may change in any release.
//!
//! It only pairs each placeholder with its argument. Every expansion also hands the format to
//! `format_args!`, so the compiler checks it, and formats whatever cannot be deferred.

mod call;
mod template;

use proc_macro2::{Ident, Span, TokenStream};
use quote::quote;

use call::{Call, Field, is_place};
use template::Template;

/// Takes the path of `shmq_core`, a level or `_`, and what the caller has written.
#[doc(hidden)]
#[proc_macro]
pub fn expand_log(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    expand(&syn::parse_macro_input!(input as Call)).into()
}

/// A variable that the caller's code cannot name.
fn local(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

fn expand(call: &Call) -> TokenStream {
    let held = local("target");
    let Some(producer) = &call.producer else {
        let core = &call.core;
        let log = log_to(&quote!(#held), call);
        return quote!(match #core::internal::DefaultTarget(#core::default_producer()) { mut #held => _ = #log });
    };
    let target = quote!((#producer).as_log_target());
    // Naming a variable again has no effect, and leaves it free for the arguments to borrow in between.
    if is_place(producer) {
        return log_to(&target, call);
    }
    let log = log_to(&quote!(#held.as_log_target()), call);
    quote!(match #target { #held => #log })
}

fn log_to(target: &TokenStream, call: &Call) -> TokenStream {
    let Call { core, level: level_expression, fields, format, arguments, .. } = call;
    let support = quote!(#core::internal::macros);
    let level = local("level");
    let outcome = local("outcome");
    let variables: Vec<_> = (0..arguments.len()).map(|index| local(&format!("argument{index}"))).collect();
    let values = arguments.iter().map(|argument| &argument.value);
    let names = arguments.iter().map(|argument| argument.name.as_ref().map(|name| quote!(#name =)));
    let field_variables: Vec<_> = (0..fields.len()).map(|index| local(&format!("field{index}"))).collect();
    let keys = fields.iter().map(|field| &field.key);
    let field_values = fields.iter().map(|Field { format, value, .. }| match format {
        Some(format) => quote!(#support::field_text(::core::format_args!(#format, #value))),
        None => quote!(#value),
    });
    let has_fields = !fields.is_empty();
    let own_fields = quote!(#((#keys, #support::FieldValue::field_value(#field_variables)),)*);
    let [fields, plain, located, file, line, function] =
        ["fields", "plain", "located", "file", "line", "function"].map(local);
    let gather_fields = quote! {
        let (#plain, #located);
        let #fields: #support::Fields<'_> = if #support::LogTarget::has_locations(&#target) {
            let marker = ::core::any::type_name_of_val(&{ fn marker() {} marker });
            let [#file, #line, #function] = #support::location(::core::file!(), ::core::line!(), marker);
            #located = [#own_fields #file, #line, #function];
            &#located
        } else {
            #plain = [#own_fields];
            &#plain
        };
    };

    let at_once = quote!(#support::append_formatted(#target, #level, #fields, ::core::format_args!(#format #(, #names *#variables)*)));
    let mut append = quote!({ #gather_fields #at_once });
    if let Some((stored, list)) = deferral(call, &support, &variables) {
        let try_usual = if has_fields {
            quote!(false)
        } else {
            quote!(#support::try_append_deferred(#target, #level, #stored, #list))
        };
        // The types of a call's values decide which of the two traits it uses.
        append = quote! {{
            #[allow(unused_imports)]
            use #support::{ProbeDeferrable as _, ProbeOther as _};
            if #try_usual {
                ::core::result::Result::Ok(())
            } else {
                #gather_fields
                match #support::append_deferred(#target, #level, #fields, #stored, #list) {
                    ::core::option::Option::Some(#outcome) => #outcome,
                    ::core::option::Option::None => #at_once,
                }
            }
        }};
    }
    quote! {
        match #level_expression {
            #level => if #support::LogTarget::admits(&mut #target, #level) {
                match (#(&(#field_values),)* #(&(#values),)*) {
                    (#(#field_variables,)* #(#variables,)*) => #append
                }
            } else {
                ::core::result::Result::<(), #core::AppendError>::Ok(())
            }
        }
    }
}

/// The start of the stored message, and the list `(first, (second, ()))` of the placeholders' arguments.
fn deferral(call: &Call, support: &TokenStream, variables: &[Ident]) -> Option<(String, TokenStream)> {
    let literal = call.literal_format()?;
    let template = Template::parse(&literal.value()).filter(|template| !template.placeholders.is_empty())?;
    let mut list = quote!(());
    for placeholder in template.placeholders.iter().rev() {
        let reference = match call.position_of(&placeholder.argument) {
            Some(position) => variables.get(position).map(|variable| quote!(#variable))?,
            None => captured(&placeholder.argument, literal.span()).map(|variable| quote!(&#variable))?,
        };
        let spec = &placeholder.spec;
        let value = quote!((&#support::Probe(#reference)).shmq_value());
        list = quote!((#support::Argument::new(#value, const { #support::Spec::parse(#spec) }), #list));
    }
    Some((template.stored + "\0", list))
}

/// The caller's variable that a placeholder names.
fn captured(name: &str, format: Span) -> Option<Ident> {
    if name == "self" {
        return Some(Ident::new(name, format));
    }
    let mut variable: Ident = syn::parse_str(&format!("r#{name}")).ok()?;
    variable.set_span(format);
    Some(variable)
}
