/* producer QUEUE TAG: appends what each line of stdin asks for, and answers with a number.
 *
 *   pid       the process id
 *   awkward   a stack trace with forgeries in it, a large record, and one with 2,000 fields
 *   N         N more of the messages 0, 1, 2 and so on; answers how many there have been
 */
#include <shmq.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void check(int result)
{
    if (result < 0) {
        fprintf(stderr, "producer: %s: %s\n", shmq_strerror(result), shmq_last_error());
        exit(1);
    }
}

static void append_awkward(shmq_t *q)
{
    static const char trace[] = "Traceback:\n  File a.py\n\n<0>1 - - forged - - - x\nPRIORITY=0\n\x1b[2J\0\xff end";
    static const char value[] = "a\"] [x@1 y=\"z\\\nMESSAGE=forged\0\xfe";
    static char large[900000];
    static shmq_field_t many[2000];
    shmq_field_t fields[] = {
        {"a\nb", 3, value, sizeof value - 1}, shmq_text_field("priority", "0"), shmq_text_field("user", "ann")};
    static char numbers[2000][12];

    check(shmq_log_fields(q, SHMQ_ERR, trace, sizeof trace - 1, fields, 3));
    check(shmq_append(q, memset(large, 'x', sizeof large), sizeof large));
    for (int i = 0; i < 2000; i++) {
        sprintf(numbers[i], "%d", i);
        many[i] = shmq_text_field("key", numbers[i]);
    }
    check(shmq_log_fields(q, SHMQ_INFO, "crowded", 7, many, 2000));
}

int main(int argc, char **argv)
{
    shmq_t *q;
    char line[32];
    long total = 0;

    if (argc != 3)
        return 2;
    check(shmq_open(argv[1], argv[2], &q));
    while (fgets(line, sizeof line, stdin)) {
        if (strcmp(line, "awkward\n") == 0)
            append_awkward(q);
        for (long end = total + atol(line); total < end; total++)
            check(shmq_logf(q, SHMQ_INFO, "%ld", total));
        printf("%ld\n", strcmp(line, "pid\n") == 0 ? (long)getpid() : total);
        fflush(stdout);
    }
    shmq_close(q);
    return 0;
}
