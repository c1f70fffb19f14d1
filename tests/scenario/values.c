/* Usage: values QUEUE. Appends two records with typed fields, which release_cases.py has as TYPED_FIELDS. */
#include <shmq.h>

int main(int count, char **arguments)
{
    const shmq_value_t values[] = {
        shmq_text_value("text", "a"), shmq_int_value("int", -7), shmq_double_value("double", 1.5),
        shmq_bool_value("bool", 1), shmq_json_value("json", "{\"a\":[1]}"),
    };
    shmq_t *q;
    if (count != 2 || shmq_open(arguments[1], "web", &q) != 0)
        return 1;
    return shmq_log_values(q, SHMQ_INFO, "first", 5, values, 5) || shmq_log_values(q, SHMQ_INFO, "next", 4, values, 5);
}
