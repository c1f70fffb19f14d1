import java.util.logging.Level;
import java.util.logging.Logger;

/** Logs with the defaults of java.util.logging, and dies of an exception. */
public class Shop {
    static void pay() {
        try {
            Integer.parseInt("twelve");
        } catch (NumberFormatException cause) {
            throw new IllegalStateException("no amount", cause);
        }
    }

    public static void main(String[] arguments) {
        System.out.println("pid " + ProcessHandle.current().pid());
        Logger log = Logger.getLogger("shop");
        for (int order = 0; order < 20; order++) {
            log.info("order placed");
        }
        log.warning("stock is low");
        try {
            pay();
        } catch (IllegalStateException failure) {
            log.log(Level.SEVERE, "payment failed", failure);
        }
        pay();
    }
}
